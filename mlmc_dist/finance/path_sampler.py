"""Samples of a contract under a model: noise, then paths, then payoffs, then moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Greek, Numerics
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Hierarchy, Shock
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.contracts.base import Outlook, PathContract, Scene
from mlmc_dist.finance.greeks.sensitivities import Sensitivities
from mlmc_dist.finance.models.base import PathModel, Scheme
from mlmc_dist.finance.orders import variance_order
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Mirror, Noise
from mlmc_dist.noise.generator import PRECISION
from mlmc_dist.noise.tally import Outputs, measure
from mlmc_dist.noise.tile import Tile, tile_width

_MOST_NUMBERS = 2**22
"""Time steps × Brownian factors in one path."""

_MOST_JUMPS = 2**18
_MOST_GREEK_NUMBERS = 2**20
_BATCH_NUMBERS = 2**25
_INTERPRETED_BATCH_NUMBERS = 2**23


def _choose_scheme(model: PathModel, name: str | None) -> Scheme:
    schemes = {scheme.name: scheme for scheme in model.schemes()}
    if name is not None and name not in schemes:
        raise JobError(
            f'method.scheme is "{name}", which the {model.kind} model does not have. '
            f"Use one of: {', '.join(schemes)}."
        )
    return schemes[name] if name else model.schemes()[0]


@dataclass(frozen=True)
class PathSampler:
    """Level l has `base_steps` × `refinement`^l steps, so every grid holds the contract's dates."""

    model: PathModel
    contract: PathContract
    scheme: Scheme
    treatment: str
    refinement: int
    base_steps: int
    correlation: Doubles
    sensitivities: Sensitivities | None = None

    @classmethod
    def of(cls, model: PathModel, contract: PathContract, numerics: Numerics) -> Self:
        treatment, dates = numerics.treatment or contract.treatments[0], contract.dates() or 1
        if treatment not in contract.treatments:
            raise JobError(
                f'method.treatment is "{treatment}", which the {contract.kind} contract does not '
                f"have. Use one of: {', '.join(contract.treatments)}."
            )
        steps, correlation = numerics.steps or dates, model.factor_correlation()
        if steps % dates:
            raise JobError(
                f"method.steps is {steps}, so the grid would miss some of the contract's {dates} "
                f"dates. Give a multiple of {dates}."
            )
        if steps * len(correlation) > _MOST_NUMBERS:
            most = _MOST_NUMBERS // len(correlation)
            raise JobError(f"method.steps is {steps}, too many for one path. Give at most {most}.")
        if (jumps := model.jump_rate() * contract.maturity) > _MOST_JUMPS:
            remedy = f"Keep intensity × maturity below {_MOST_JUMPS}."
            raise model.refusal("intensity", f"so one path has {jumps:.3g} jumps. {remedy}")
        if contract.outlook(model, treatment).unbounded:
            model.check_tails(contract.maturity)
        scheme = _choose_scheme(model, numerics.scheme)
        greeks = Sensitivities.of(numerics.greeks, model, contract) if numerics.greeks else None
        return cls(
            model, contract, scheme, treatment, numerics.refinement, steps, correlation, greeks
        )

    def steps(self, level: int) -> int:
        return int(self.base_steps * self.refinement**level)

    def jumps(self) -> float:
        """The mean number of jumps on a path."""
        return self.model.jump_rate() * self.contract.maturity

    def cost(self, term: Term) -> float:
        """Fine time steps, with those of an antithetic twin and those that jumps add."""
        twin = self.scheme.antithetic and term.coarse is not None
        return self.steps(term.fine) * (2.0 if twin else 1.0) + self.jumps()

    def batch_size(self, term: Term) -> int:
        custom = self.contract.interpreted or self.model.is_custom
        numbers = _INTERPRETED_BATCH_NUMBERS if custom else _BATCH_NUMBERS
        return max(1, int(numbers / (self.cost(term) * len(self.correlation))))

    def choices(self) -> dict[str, str]:
        return {"scheme": self.scheme.name, "treatment": self.treatment}

    def greeks(self) -> tuple[Greek, ...]:
        return self.sensitivities.greeks if self.sensitivities else ()

    def hierarchy(self) -> Hierarchy:
        model, maturity = self.model, self.contract.maturity
        outlook = self.contract.outlook(model, self.treatment)
        last = 0
        while self.steps(last + 1) * len(self.correlation) <= _MOST_NUMBERS:
            last += 1
        first, longest = 0, min(model.longest_step(self.scheme, maturity), outlook.longest_step)
        while first < last - 3 and maturity / self.steps(first) > longest:
            first += 1
        frozen = maturity == 0 and model.spots() is not None
        worthless = outlook.scale == 0 and outlook.exact and not self.contract.interpreted
        exact = maturity == 0 or worthless or (self.scheme.exact and outlook.exact)
        one_step = outlook.one_step_is_certain and self.base_steps == 1
        one_step &= all(greek.certain for greek in self.greeks())
        order = variance_order(model, self.contract, self.scheme, self.treatment)
        return Hierarchy(
            self.cost,
            self.refinement,
            first_level=0 if exact else first,
            last_level=last,
            exact_level=0 if exact else None,
            weak_order=2.0 if self.scheme.exact and outlook.smooth else outlook.weak_order,
            variance_order=order if self._greeks_are_exact() else min(order or 1.0, 1.0),
            scale=0.0 if frozen or model.typical_volatility() == 0 else self._scale(outlook),
            precision=PRECISION,
            shock=Shock(0.0 if worthless else self.jumps(), model.jump_size()),
            certain=frozenset([Term(0)] if one_step else []),
        )

    def sample(self, batch: Batch) -> Tally:
        term = batch.series.term
        steps = self.steps(term.fine)
        tile = Tile(batch, self._width(batch.samples, steps))
        heading = (
            self.contract.heading(self.model, self.treatment) if tile.is_quasi_random else None
        )
        noise = Noise(tile, self.contract.maturity, steps, self.correlation, heading)
        if term.coarse is None:
            paid = self._pay(noise, self.model.walk(noise, steps, self.scheme))
            return measure(tile, {**paid, **self._differentiate([noise], steps)})
        coarse_steps = self.steps(term.coarse)
        views = [noise, Mirror(noise, coarse_steps)] if self.scheme.antithetic else [noise]
        fine = [self._pay(view, self.model.walk(view, steps, self.scheme)) for view in views]
        coarse_paths = self.model.walk(noise, coarse_steps, self.scheme)
        coarse = [self._pay(view, coarse_paths) for view in views]
        of_fine = of_coarse = self._differentiate(views, steps)
        if not self._greeks_are_exact():
            of_coarse = self._differentiate(views, coarse_steps)
        return measure(tile, {**_mean(tile, fine), **of_fine}, {**_mean(tile, coarse), **of_coarse})

    def _scale(self, outlook: Outlook) -> float | None:
        """Discounted. Where σ²T is large, most of a price's mean lies in paths that are rare."""
        model, maturity = self.model, self.contract.maturity
        tail = outlook.unbounded and not model.is_custom
        variance = model.typical_volatility() ** 2 * maturity if tail else 0.0
        factor = math.exp(min(variance + max(0.0, -model.rate * maturity), 100))
        return outlook.scale and outlook.scale * factor

    def _width(self, samples: int, steps: int) -> int:
        interpreted = self.contract.interpreted or self.model.is_interpreted()
        numbers = steps * len(self.correlation) + math.ceil(self.jumps())
        width = tile_width(samples, numbers, interpreted=interpreted)
        if not self.sensitivities:
            return width
        # Each Greek walks paths of its own. Narrowing changes the price's samples, so it is rare.
        return max(1, min(width, _MOST_GREEK_NUMBERS // (numbers * len(self.greeks()))))

    def _greeks_are_exact(self) -> bool:
        return not self.sensitivities or self.sensitivities.are_exact

    def _differentiate(self, views: Sequence[Noise], steps: int) -> Outputs:
        if not self.sensitivities:
            return {}
        views = views[:1] if self.sensitivities.are_exact else views
        return _mean(views[0].tile, [self.sensitivities.outputs(view, steps) for view in views])

    def _pay(self, noise: Noise, assets: Sequence[Path]) -> Outputs:
        discount = math.exp(-self.model.rate * self.contract.maturity)
        return self.contract.outputs(Scene(self.model, assets, noise, self.treatment, discount))


def _mean(tile: Tile, views: Sequence[Outputs]) -> Outputs:
    if len(views) == 1:
        return views[0]
    return {name: weighted_sum(tile, [(0.5, view[name]) for view in views]) for name in views[0]}
