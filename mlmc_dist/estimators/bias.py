"""The bias of the finest level, from the corrections' means, and the share of ε² that it may take.

Each `Rule` extrapolates the last means at a weak order α. They differ in how they find α, and in
what they make of the means' noise.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.variance import BEYOND_DOUBT, Level, corrections, event_size

_ORDERS = np.geomspace(0.35, 2.5, 24)  # the α that continuation averages over
_ORDER_SPREAD = 0.35  # of log α about its guess, before any mean is seen
_MISFITS = np.array([0.4, 0.3, 0.22, 0.15, 0.1])  # of the last means from the power law, as shares


class Bias(NamedTuple):
    """Its size, from the least that the samples' noise allows to the most."""

    sure: float
    """Beyond doubt, however few the samples: grounds to add a level early."""
    tested: float
    """What decides whether to add a level, once the samples are in."""
    plain: float
    """With the means as they stand."""
    wary: float
    """With what the noise may be hiding. A run stops just when the last means are low."""

    @classmethod
    def of(cls, size: float) -> Self:
        """With no regard for noise, and so never sure."""
        return cls(0.0, size, size, size)


class Rates(NamedTuple):
    """As powers of the time step h: mean h^α, variance h^β, cost h^−γ. NaN where not known."""

    alpha: float = math.nan
    beta: float = math.nan
    gamma: float = math.nan

    def otherwise(self, fallback: "Rates") -> "Rates":
        return Rates(*(b if math.isnan(a) else a for a, b in zip(self, fallback, strict=True)))


def decay(levels: Sequence[Level], size: Callable[[Level], float], refinement: int) -> float:
    """The least-squares slope of −log(size) against log(1/h), over levels of positive size."""
    points = [(one.term.fine, math.log(y, refinement)) for one in levels if (y := size(one)) > 0]
    if len(points) < 2:
        return math.nan
    centre = sum(x for x, _ in points) / len(points)
    return sum((centre - x) * y for x, y in points) / sum((x - centre) ** 2 for x, _ in points)


def bias_beyond(level: Level, size: float, alpha: float, refinement: int) -> float:
    """The bias on a correction's fine level, if its mean has this `size` and bias goes as h^α."""
    gap = level.term.fine - (level.term.coarse or 0)
    return size / math.expm1(min(alpha * gap * math.log(refinement), 700))


def fit(corrections: Sequence[Level], refinement: int) -> Rates:
    """Corrections that skip levels are first scaled as first-order ones would be."""

    def per_level(size: Callable[[Level], float]) -> float:
        return decay(
            corrections, lambda one: bias_beyond(one, size(one), 1, refinement), refinement
        )

    return Rates(
        per_level(lambda level: abs(level.mean)),
        per_level(lambda level: level.moments.correction.variance),
        -decay(corrections, lambda level: level.sample_cost, refinement),
    )


@dataclass(frozen=True)
class Rule(ABC):
    """A job's `method.algorithm`, with any rates and weights that it is given."""

    hierarchy: Hierarchy
    given: Rates = field(default_factory=Rates)
    weights: Mapping[int, float] = field(default_factory=dict)
    """The factor on each level's payoff, where it is not 1."""
    work: Callable[[Term], float] | None = None
    """The cost by which samples are shared out, if not the counted one."""
    chance_means: float = 1.0
    """How many standard errors of a correction's mean may be chance."""

    def bias(self, levels: Sequence[Level]) -> Bias:
        """NaN for one level alone, which cannot show it."""
        if self.hierarchy.is_exact(levels[-1].term.fine):
            return Bias.of(0.0)
        return self._bias(levels) if corrections(levels) else Bias.of(math.nan)

    @abstractmethod
    def _bias(self, levels: Sequence[Level]) -> Bias: ...

    @abstractmethod
    def bias_share(self, levels: Sequence[Level]) -> float:
        """θ, the part of ε² that is set aside for the bias."""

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
        """Without the zero-count bound, which falls as samples are added."""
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

    def _bias(self, levels: Sequence[Level]) -> Bias:
        last, alpha, lull = corrections(levels)[-3:], self.order(levels), self._lull_bias(levels)

        def implied(size: Callable[[Level], float], order: float = alpha) -> float:
            return max(self.extrapolate(levels, list(map(size, last)), order), lull)

        return Bias(
            implied(self.sure_size, max(alpha, self.hierarchy.weak_order or 1)),
            implied(
                lambda x: math.sqrt(max(0, x.mean**2 - (self.chance_means * self.noise(x)) ** 2))
            ),
            implied(lambda x: abs(x.mean)),
            implied(lambda x: abs(x.mean) + x.std_error),
        )

    def cautious(self, levels: Sequence[Level]) -> list[Level]:
        """Each variance plus its own standard error, as a quasi-random one already is. Where a few
        samples carry it, it is low just when the mean is."""

        def raised(level: Level) -> Level:
            if level.is_quasi_random or not (kurtosis := level.moments.correction.kurtosis) > 0:
                return level
            doubt = level.observed * math.sqrt(kurtosis / level.samples)
            return level._replace(observed=level.observed + doubt)

        return list(map(raised, levels))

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
        clear = [x for x in corrections(levels) if abs(x.mean) > BEYOND_DOUBT * self.noise(x)][-3:]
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


class Continuation(Robust):
    """For a few samples of a few levels (Collier et al. 2015, section 4).

    The finest correction's mean is then mostly noise, and a level that is added for noise may cost
    more than all the rest. So the last corrections are fitted together by c h^α, each by its
    precision, and the bias is averaged over every α by how well it fits.
    """

    def first_corrections(self) -> int:
        return 2

    def cautious(self, levels: Sequence[Level]) -> list[Level]:
        """The zero-count bound has already raised each variance."""
        return list(levels)

    def noise(self, level: Level) -> float:
        return level.std_error if level.std_error >= 0 else super().noise(level)

    def order(self, levels: Sequence[Level]) -> float:
        return self._fit(levels)[2]

    def _bias(self, levels: Sequence[Level]) -> Bias:
        """Means that change sign, or stall, fit no power law. The last two still bound the bias."""
        bias, spread, alpha = self._fit(levels)
        sizes = [self.sure_size(level) for level in corrections(levels)[-2:]]
        least = max(self.extrapolate(levels, sizes, alpha), self._lull_bias(levels))
        rms = math.hypot(bias, spread)
        return Bias(*(max(size, least) for size in (bias - 1.5 * spread, rms, bias, rms)))

    def _fit(self, levels: Sequence[Level]) -> tuple[float, float, float]:
        """The bias, its standard error, and α."""
        last, guess, given = (
            corrections(levels)[-len(_MISFITS) :],
            self._guess(levels),
            self.given.alpha,
        )
        rows = [(*x.term, x.mean, self.noise(x)) for x in last]
        fine, coarse, means, noises = np.array(rows).reshape(-1, 4).T
        if not (unit := max(np.hypot(means, noises), default=0.0)) > 0:
            return 0.0, 0.0, guess if math.isnan(given) else given
        orders = _ORDERS if math.isnan(given) else np.array([given])
        misfits = _MISFITS[-len(rows) :] * means
        means, weights = means / unit, 1 / (np.square(np.hypot(noises, misfits) / unit) + 1e-18)
        # Each correction's mean, by order and level, where the finest level's bias is 1.
        powers = orders[:, None] * math.log(self.hierarchy.refinement)
        shapes = np.exp(powers * (fine[-1] - coarse)) - np.exp(powers * (fine[-1] - fine))
        precisions = shapes**2 @ weights
        biases = shapes @ (weights * means) / precisions
        misses = (means - biases[:, None] * shapes) ** 2 @ weights
        scores = misses + (np.log(orders / guess) / _ORDER_SPREAD) ** 2
        chances = np.exp((scores.min() - scores) / 2)
        chances /= chances.sum()
        bias = chances @ biases
        spread = math.sqrt(chances @ ((biases - bias) ** 2 + 1 / precisions))
        return float(abs(bias) * unit), float(spread * unit), float(chances @ orders)

    def _guess(self, levels: Sequence[Level]) -> float:
        """A mean is no larger than the mean of the absolute values. That falls at β/2 if the
        corrections shrink, and at β if they become rarer, as those of an indicator do."""
        rarer = decay(corrections(levels)[-4:], _mean_size, self.hierarchy.refinement)
        seen = [x for x in (self.rates(levels).beta / 2, rarer) if not math.isnan(x)]
        return min(max(0.5, max(seen, default=1.0)), 2.0)


def _mean_size(level: Level) -> float:
    """The events that carry the variance: their size times their chance."""
    moments = level.moments.correction
    return moments.variance / (event_size(moments) or 1.0)


class Giles2015(Rule):
    """Giles (2015), section 3: rates by regression, at least ½, and a quarter for the bias."""

    def bias_share(self, levels: Sequence[Level]) -> float:
        return 0.25

    def rates(self, levels: Sequence[Level]) -> Rates:
        fitted = fit(corrections(levels), self.hierarchy.refinement)
        floor = 0.5 / math.log2(self.hierarchy.refinement)  # his rates are powers of 2 a level
        alpha, beta = (rate if rate > floor else floor for rate in fitted[:2])
        return self.given.otherwise(Rates(alpha, beta, fitted.gamma))

    def _bias(self, levels: Sequence[Level]) -> Bias:
        alpha = self.rates(levels).alpha
        means = self._floored(levels, [abs(level.mean) for level in levels], alpha)
        return Bias.of(self.extrapolate(levels, means[-len(corrections(levels)) :][-3:], alpha))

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

    def _bias(self, levels: Sequence[Level]) -> Bias:
        sizes = [abs(level.mean) for level in corrections(levels)[-2:]]
        return Bias.of(self.extrapolate(levels, sizes, self.order(levels)))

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

    def _bias(self, levels: Sequence[Level]) -> Bias:
        if len(levels) < 3:
            return super()._bias(levels)
        ratio = self._ratio()
        gap = abs(levels[-1].mean - levels[-2].mean / ratio)
        return Bias.of(gap * ratio / ((ratio**2 - 1) * (ratio - 1)))

    def _ratio(self) -> float:
        return math.pow(self.hierarchy.refinement, self.order())
