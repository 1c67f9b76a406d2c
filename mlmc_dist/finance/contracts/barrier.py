"""Calls and puts that a barrier ends, or brings to life."""

import math
from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import decay, exp, positive_part
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.readers import choice, number
from mlmc_dist.finance.bridge import Bridge, adapted_bridge, bridge, extremum_of_rows, grid_extremum
from mlmc_dist.finance.contracts.base import (
    TIE,
    Monitoring,
    OnUnderlying,
    Outlook,
    PathContract,
    Scene,
    Strike,
)
from mlmc_dist.finance.models.base import MarketModel, PathModel
from mlmc_dist.noise.arithmetic import affine, elementwise, product
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.poisson import Indices

_MOST_FIRST_STEPS = 2**17
_NEAR = 0.6  # standard deviations at maturity


class Barrier(OnUnderlying, PathContract):
    """A European option that counts only if the price has (`in`) or has not (`out`) touched the
    barrier. With discrete monitoring, time 0 is not a date. There is no rebate."""

    kind: Literal["barrier"] = "barrier"
    strike: Strike = Field(description="the strike, such as 100")
    barrier: Annotated[float, PlainValidator(number(above=0))] = Field(
        description="the barrier's level, such as 85"
    )
    knock: Annotated[
        Literal["down-out", "down-in", "up-out", "up-in"],
        PlainValidator(choice("down-out", "down-in", "up-out", "up-in")),
    ] = Field(description='"down-out", "down-in", "up-out" or "up-in"')
    monitoring: Monitoring = "continuous"

    @property
    def direction(self) -> float:
        """1 if the barrier is touched from below, and −1 if from above."""
        return 1.0 if self.knock.startswith("up") else -1.0

    @property
    def knocks_out(self) -> bool:
        return self.knock.endswith("out")

    def is_touched_at_once(self, model: PathModel) -> bool:
        spots = model.spots()
        if spots is None or self.dates():
            return False
        return self.direction * (self.written_on().of(spots) - self.barrier) >= 0

    def check_with(self, model: PathModel) -> None:
        super().check_with(model)
        if self.maturity > _MOST_FIRST_STEPS * self._longest_step(model):
            raise self.refusal(
                "barrier",
                f"so close to the {self.underlying} of the spots that no affordable grid can tell "
                "whether all the assets cross it together. Give contract.monitoring as a number.",
            )

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        pays_only_beyond = self.sign == self.direction and (
            self.direction * (self.strike - self.barrier) >= 0
        )
        if self.knocks_out and (pays_only_beyond or self.is_touched_at_once(model)):
            return Outlook(0.0, exact=True)
        discrete, move = bool(self.dates()), self.typical_move(model, self.strike, self.barrier)
        slow = treatment == "plain" or self.is_held_back(model, self.direction)
        return Outlook(
            move and move + abs(self.barrier - self.strike),
            exact=discrete or (treatment == "bridge" and self.is_one_asset(model)),
            weak_order=0.5 if slow and not discrete else 1.0,
            longest_step=self._longest_step(model),
            unbounded=self.grows and self.knock != "up-out",
        )

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        tile, survival = scene.noise.tile, self._survival(scene)
        (final,) = self.written_on().observe(scene.assets, 1)
        alive = survival if self.knocks_out else affine(tile, survival, -1, 1)
        return {PRICE: product(tile, self.vanilla(scene, final, self.strike), alive)}

    def _longest_step(self, model: PathModel) -> float:
        """On steps longer than the distance, the leader alone seems to decide a crossing."""
        spots, volatility = model.spots(), model.typical_volatility()
        if self.dates() or not self.is_held_back(model, self.direction):
            return math.inf
        if spots is None or not volatility or self.is_touched_at_once(model):
            return math.inf
        return ((self.written_on().of(spots) / self.barrier - 1) / volatility) ** 2 / 2

    def _is_near(self, model: PathModel) -> bool:
        """Whether to bridge the logarithm, because the barrier is within a coarse step of the spot.

        A bridge in the price itself then has a bias that seems to vanish, and returns with the
        other sign on the level whose steps are as short as the distance.
        """
        if not isinstance(model, MarketModel) or min(self.weights or [1]) <= 0:
            return False
        distance = abs(math.log(self.barrier / self.written_on().of(model.spots())))
        return distance < _NEAR * model.typical_volatility() * math.sqrt(self.maturity)

    def _survival(self, scene: Scene) -> Doubles:
        """The chance, given the path at its dates, that the barrier was never touched."""
        noise, tile, sign = scene.noise, scene.noise.tile, self.direction
        path = self.written_on().follow(scene.assets, noise)
        if scene.treatment == "bridge" and not self.dates() and self._is_near(scene.model):
            path = path.as_logs(noise.correlation)
        barrier = path.level(self.barrier * (1 - sign * TIE))
        if dates := self.dates():
            stride, extremum = path.steps // dates, tile.doubles()
            tile.do(extremum_of_rows, path.values[stride:], stride, sign, extremum)
        elif scene.treatment == "bridge" and path.parts:
            whole, pieces = adapted_bridge(path, path.parts, noise)
            survival = _survive(whole, noise, barrier, sign)
            tile.do(_survive_pieces, *pieces, barrier, sign, survival)
            return survival
        elif scene.treatment == "bridge":
            return _survive(bridge(path, noise), noise, barrier, sign)
        else:
            extremum = grid_extremum(path, noise, sign, shifted=scene.treatment == "shifted")
        return elementwise(tile, _is_short_of, extremum, barrier, sign)


def _survive(steps: Bridge, noise: Noise, barrier: float, sign: float) -> Doubles:
    crossings, survival = noise.tile.singles(noise.steps), noise.tile.doubles()
    noise.tile.do(_crossing_exponents, *steps, noise.step, barrier, sign, crossings)
    noise.tile.do(_bridge_survival, crossings, survival)
    return survival


@kernel
def _is_short_of(extremum: Doubles, barrier: float, sign: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1.0 if sign * (barrier - extremum[i]) > 0.0 else 0.0


@kernel
def _crossing_exponents(
    values: Doubles, spread: Doubles, step: float, barrier: float, sign: float, out: Singles
) -> None:
    """A step at distances d, d′ crosses with chance exp(−2 d d′ / (b² h)) (Giles 2008, eq. 9)."""
    group = len(out) // len(spread)
    unit = 1 / (abs(barrier) + abs(barrier - values[0, 0]) or 1.0)  # to fit single precision
    towards, half_step = sign * unit, step * unit * unit / 2
    for k in range(len(out)):
        before, after, b, exponent = values[k], values[k + 1], spread[k // group], out[k]
        for i in range(b.size):
            near = positive_part(towards * (barrier - before[i]))
            far = positive_part(towards * (barrier - after[i]))
            exponent[i] = np.float32(near * far) / np.float32(b[i] * b[i] * half_step + 1e-37)


@kernel
def _bridge_survival(exponents: Singles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 1.0
    for k in range(len(exponents)):
        crossing = exponents[k]
        for i in range(out.size):  # by itself this loop is all single precision, and twice as wide
            crossing[i] = decay(crossing[i])
        for i in range(out.size):
            out[i] -= out[i] * crossing[i]


@kernel
def _survive_pieces(
    found: Indices,
    owners: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    barrier: float,
    sign: float,
    survival: Doubles,
) -> None:
    for n in range(found[0]):  # apart from the scattering, so that it is vectorised
        near = positive_part(sign * (barrier - starts[n]))
        far = positive_part(sign * (barrier - ends[n]))
        ends[n] = 1 - exp(-2 * near * far / (variances[n] + 1e-300))
    for n in range(found[0]):
        survival[owners[n]] *= ends[n]
