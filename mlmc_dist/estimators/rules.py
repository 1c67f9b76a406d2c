"""Rules for adaptive MLMC: how much bias is left, and what share of the error it may take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.levels import Level, corrections
from mlmc_dist.estimators.rates import Rates, bias_beyond, decay, fit


@dataclass(frozen=True)
class Rule(ABC):
    hierarchy: Hierarchy
    given: Rates = field(default_factory=Rates)
    weights: Mapping[int, float] = field(default_factory=dict)
    """The factor on each level's payoff, where it is not 1."""
    work: Callable[[Term], float] | None = None
    """The cost by which samples are shared out, if not the counted one."""
    chance_means: float = 1.0
    """How many standard errors of a correction's mean may be chance."""

    @abstractmethod
    def bias(self, levels: Sequence[Level]) -> float:
        """The size of the bias on the finest level. There is at least one correction."""

    @abstractmethod
    def bias_share(self, levels: Sequence[Level]) -> float:
        """The part of the mean square error that is set aside for the bias."""

    def tested_bias(self, levels: Sequence[Level]) -> float:
        """The bias that decides whether to add a level."""
        return self.bias(levels)

    def sure_bias(self, levels: Sequence[Level]) -> float:
        """A bias that is beyond doubt, however few the samples: grounds to add a level early."""
        return 0.0

    def likely_bias(self, levels: Sequence[Level]) -> float:
        """The best guess, with nothing added for doubt."""
        return self.tested_bias(levels)

    def hidden_bias(self, levels: Sequence[Level]) -> float:
        """A bias that the noise may be hiding. A run stops just when the last means are low."""
        return self.bias(levels)

    def overlooked_bias(self, levels: Sequence[Level]) -> float:
        """A bias that the finest corrections imply, if the rule may have missed it."""
        return 0.0

    @property
    def check_level(self) -> int:
        """The level that must confirm the bias of a coarser one. The papers' rules have none."""
        return 0

    def checked_bias(self, levels: Sequence[Level], check: Level) -> float:
        """The finest level's bias, by a correction from it to a finer one, with its error."""
        size, alpha = abs(check.mean), self.order(levels)
        beyond = bias_beyond(check, size, alpha, self.hierarchy.refinement)
        return math.hypot(size + beyond, check.std_error)

    def order(self, levels: Sequence[Level]) -> float:
        """The α by which the bias is extrapolated."""
        return self.rates(levels).alpha

    def first_corrections(self) -> int:
        return 2

    def noise(self, level: Level) -> float:
        """The standard error against which a correction's mean is judged."""
        return math.sqrt(level.observed / level.samples)

    def sure_size(self, level: Level) -> float:
        return max(0, abs(level.mean) - 3 * self.noise(level))

    def weighted(self, levels: Sequence[Level]) -> list[Level]:
        """The terms as they enter the estimate."""
        weight = self.weights.get
        return [x.weighted(weight(x.term.fine, 1), weight(x.term.coarse or 0, 1)) for x in levels]

    def costs(self, levels: Sequence[Level]) -> list[float]:
        if not math.isnan(gamma := self.given.gamma):
            return [math.pow(self.hierarchy.refinement, gamma * one.term.fine) for one in levels]
        return [self.work(one.term) if self.work else one.sample_cost for one in levels]

    def cautious(self, levels: Sequence[Level]) -> list[Level]:
        """The terms with the variances that an adaptive run both plans on and states."""
        return list(levels)

    def planning_variances(self, levels: Sequence[Level]) -> list[float]:
        """Without the allowance for unseen events, which falls as samples are added."""
        return [level.observed for level in self.cautious(levels)]

    def rates(self, levels: Sequence[Level]) -> Rates:
        return self.given.otherwise(fit(corrections(levels)[-4:], self.hierarchy.refinement))

    def extrapolate(self, levels: Sequence[Level], sizes: Sequence[float], alpha: float) -> float:
        """The largest bias that any of the last corrections, of these sizes, implies."""
        refinement, finest = self.hierarchy.refinement, levels[-1].term.fine
        return max(
            bias_beyond(level, size, alpha, refinement)
            * math.pow(refinement, alpha * (level.term.fine - finest))
            for level, size in zip(levels[-len(sizes) :], sizes, strict=True)
        )


class Robust(Rule):
    """Giles' 2015 rule, made wary of first levels that mislead.

    It starts with more levels. It fits α only on means that stand clear of their noise, and only
    on the finest of those, and never believes a higher order than theory gives. It does not take
    noise for bias. Where fine levels are cheap it leaves the bias a twentieth of the square error.
    """

    @property
    def check_level(self) -> int:
        return self.hierarchy.check_level

    def first_corrections(self) -> int:
        return 3 if self.hierarchy.refinement == 2 else 2

    def bias_share(self, levels: Sequence[Level]) -> float:
        rates = self.rates(levels)
        return 0.05 if rates.beta > 1.25 * rates.gamma else 0.2

    def bias(self, levels: Sequence[Level]) -> float:
        sizes = [abs(level.mean) for level in corrections(levels)[-3:]]
        return self._implied_bias(levels, sizes, self.order(levels))

    def tested_bias(self, levels: Sequence[Level]) -> float:
        last = corrections(levels)[-3:]
        chance = (self.chance_means * self.noise(one) for one in last)
        sizes = [math.sqrt(max(0, x.mean**2 - y**2)) for x, y in zip(last, chance, strict=True)]
        return self._implied_bias(levels, sizes, self.order(levels))

    def sure_bias(self, levels: Sequence[Level]) -> float:
        sizes = [self.sure_size(level) for level in corrections(levels)[-3:]]
        alpha = max(self.order(levels), self.hierarchy.weak_order or 1)
        return self._implied_bias(levels, sizes, alpha)

    def hidden_bias(self, levels: Sequence[Level]) -> float:
        sizes = [abs(level.mean) + level.std_error for level in corrections(levels)[-3:]]
        return self._implied_bias(levels, sizes, self.order(levels))

    def cautious(self, levels: Sequence[Level]) -> list[Level]:
        """Each variance plus its own standard error, as a quasi-random one already is. Where a few
        samples carry it, it is low just when the mean is."""

        def raised(level: Level) -> Level:
            if level.is_quasi_random or not (kurtosis := level.moments.correction.kurtosis) > 0:
                return level
            doubt = level.observed * math.sqrt(kurtosis / level.samples)
            return level._replace(observed=level.observed + doubt)

        return list(map(raised, levels))

    def _implied_bias(self, levels: Sequence[Level], sizes: Sequence[float], alpha: float) -> float:
        return max(self.extrapolate(levels, sizes, alpha), self._lull_bias(levels))

    def _lull_bias(self, levels: Sequence[Level]) -> float:
        """Where a user's function has a step in time, several grids in a row may place it alike.
        Their corrections vanish, but its bias falls no faster than h from the last that did not.

        A sampler with no limit on its order is suspected only once its corrections have risen.
        """
        found, theory = corrections(levels), self.hierarchy.weak_order
        if self.hierarchy.order_is_known:
            return 0.0
        sizes = [self.sure_size(level) for level in found]
        for k in range(0 if theory else len(found)):
            if k < self.first_corrections() or sizes[k] <= 2 * abs(found[k - 1].mean):
                sizes[k] = 0.0
        return self.extrapolate(levels, sizes, theory or 1)

    def order(self, levels: Sequence[Level]) -> float:
        if not math.isnan(self.given.alpha):
            return self.given.alpha
        refinement, theory = self.hierarchy.refinement, self.hierarchy.weak_order
        clear = [one for one in corrections(levels) if abs(one.mean) > 4 * self.noise(one)][-3:]
        if len(clear) < 2:
            return (theory or 1.0) if self.hierarchy.order_is_known else 0.5

        def slope(chosen: Sequence[Level]) -> float:
            def size(one: Level) -> float:
                ceiling = abs(one.mean) + (0 if one in clear else 2 * self.noise(one))
                return bias_beyond(one, ceiling, theory or 1, refinement)

            return decay(chosen, size, refinement)

        # A finer mean that is lost in its noise still shows that the decay is at least so fast.
        finer = (one for one in levels if one.term.fine > clear[-1].term.fine)
        fitted = max([slope(clear), *(slope([clear[-1], one]) for one in finer)])
        return min(max(fitted, 0.3), theory or 2.0)


class Giles2015(Rule):
    """Giles (2015), section 3: rates by regression, at least ½, and a quarter for the bias."""

    def bias_share(self, levels: Sequence[Level]) -> float:
        return 0.25

    def rates(self, levels: Sequence[Level]) -> Rates:
        fitted = fit(corrections(levels), self.hierarchy.refinement)
        floor = 0.5 / math.log2(self.hierarchy.refinement)  # his rates are powers of 2 a level
        alpha, beta = (rate if rate > floor else floor for rate in fitted[:2])
        return self.given.otherwise(Rates(alpha, beta, fitted.gamma))

    def bias(self, levels: Sequence[Level]) -> float:
        alpha = self.rates(levels).alpha
        means = self._floored(levels, [abs(level.mean) for level in levels], alpha)
        return self.extrapolate(levels, means[-len(corrections(levels)) :][-3:], alpha)

    def overlooked_bias(self, levels: Sequence[Level]) -> float:
        """One huge first correction makes the fitted α huge, and the bias seem to vanish."""
        sizes = [self.sure_size(level) for level in corrections(levels)[-2:]]
        alpha = self.hierarchy.weak_order or min(self.rates(levels).alpha, 2)
        return self.extrapolate(levels, sizes, alpha)

    def planning_variances(self, levels: Sequence[Level]) -> list[float]:
        return self._floored(levels, [level.observed for level in levels], self.rates(levels).beta)

    def _floored(self, levels: Sequence[Level], sizes: list[float], rate: float) -> list[float]:
        """No correction is taken for less than half of what the one before it predicts."""
        for k in range(2, len(sizes)):
            gap = levels[k].term.fine - levels[k - 1].term.fine
            sizes[k] = max(sizes[k], sizes[k - 1] / self.hierarchy.refinement ** (rate * gap) / 2)
        return sizes


class Giles2008(Rule):
    """Giles (2008): half for the bias, and max(|Y(L−1)| / M, |Y(L)|) < (M − 1) ε/√2.

    That is Jain's eq. (2.10). Where the weak order α is not 1, M^α takes the place of M.
    """

    def bias_share(self, levels: Sequence[Level]) -> float:
        return 0.5

    def bias(self, levels: Sequence[Level]) -> float:
        sizes = [abs(level.mean) for level in corrections(levels)[-2:]]
        return self.extrapolate(levels, sizes, self.order(levels))

    def order(self, levels: Sequence[Level] = ()) -> float:
        return self.given.otherwise(Rates(self.hierarchy.weak_order or 1.0)).alpha


class Richardson(Giles2008):
    """Giles' 2008 rule with Y(L) / (M − 1) added, which cancels the first-order bias.

    If E P(h) = P + a h + b h², what is left is M b h², and Y(L) − Y(L−1)/M is (M² − 1)(M − 1) b h².
    So this is his test of that difference against (M² − 1) ε/√2, tightened by (M − 1)/M.
    """

    def weighted(self, levels: Sequence[Level]) -> list[Level]:
        if len(levels) < 2 or self.hierarchy.is_exact(levels[-1].term.fine):
            return list(levels)
        factor = self._ratio() / (self._ratio() - 1)
        return [*levels[:-1], levels[-1].weighted(factor, factor)]

    def bias(self, levels: Sequence[Level]) -> float:
        if len(levels) < 3:
            return super().bias(levels)
        ratio = self._ratio()
        gap = abs(levels[-1].mean - levels[-2].mean / ratio)
        return gap * ratio / ((ratio**2 - 1) * (ratio - 1))

    def _ratio(self) -> float:
        return math.pow(self.hierarchy.refinement, self.order())
