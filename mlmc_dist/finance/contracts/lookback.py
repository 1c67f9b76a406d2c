"""Calls and puts on the highest or the lowest price."""

import math
from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.core.moments import PRICE
from mlmc_dist.finance.bridge import adapted_bridge, bridge, extremum_of_rows, grid_extremum
from mlmc_dist.finance.contracts.base import (
    Monitoring,
    OnUnderlying,
    Outlook,
    PathContract,
    Scene,
    Strike,
)
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.noise.arithmetic import exponential, weighted_sum
from mlmc_dist.noise.poisson import Indices


class Lookback(OnUnderlying, PathContract):
    """With a strike: a call on the maximum, or a put on the minimum. Without one: a call pays
    S(T) − min S, and a put max S − S(T). The extremum includes the spot."""

    kind: Literal["lookback"] = "lookback"
    strike: Strike | None = Field(
        default=None, description="the strike, such as 100, or none for a floating one"
    )
    monitoring: Monitoring = "continuous"

    @property
    def direction(self) -> float:
        """1 if the contract watches the maximum, and −1 if the minimum."""
        return -self.sign if self.strike is None else self.sign

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        discrete = bool(self.dates())
        slow = treatment == "plain" or self.is_held_back(model, self.direction)
        return Outlook(
            self.typical_move(model, self.strike),
            exact=discrete or (treatment == "bridge" and self.is_one_asset(model)),
            weak_order=0.5 if slow and not discrete else 1.0,
            unbounded=self.strike is None or self.grows,
        )

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        extremum = self._extremum(scene)
        if self.strike is not None:
            return {PRICE: self.vanilla(scene, extremum, self.strike)}
        (final,) = self.written_on().observe(scene.assets, 1)
        factor = self.sign * scene.discount
        return {PRICE: weighted_sum(scene.noise.tile, [(factor, final), (-factor, extremum)])}

    def _extremum(self, scene: Scene) -> Doubles:
        noise, tile, sign = scene.noise, scene.noise.tile, self.direction
        path, extremum = self.written_on().follow(scene.assets, noise), tile.doubles()
        if dates := self.dates():
            tile.do(extremum_of_rows, path.values, path.steps // dates, sign, extremum)
        elif scene.treatment == "bridge" and path.parts:
            whole, pieces = adapted_bridge(path, path.parts, noise)
            tile.do(_bridge_extremum, *whole, noise.depths, noise.step, sign, extremum)
            tile.do(_extremum_of_pieces, *pieces, path.parts.jumps.depths(), sign, extremum)
        elif scene.treatment == "bridge":
            tile.do(
                _bridge_extremum, *bridge(path, noise), noise.depths, noise.step, sign, extremum
            )
        else:
            extremum = grid_extremum(path, noise, sign, shifted=scene.treatment == "shifted")
        return exponential(tile, extremum) if path.log else extremum


@inline
def _peak(start: float, end: float, variance: float, depth: float, sign: float) -> float:
    """A step's extremum is ½ (X + X′ ± √((X′ − X)² − 2 b² h ln U)) (Giles 2008, eq. 6)."""
    gap = end - start
    return 0.5 * (sign * (start + end) + math.sqrt(positive_part(gap * gap + 2 * variance * depth)))


@kernel
def _bridge_extremum(
    values: Doubles, spread: Doubles, depths: Singles, step: float, sign: float, out: Doubles
) -> None:
    group, last = len(depths) // len(spread), values[-1]
    for i in range(out.size):
        out[i] = sign * last[i]
    for k in range(len(depths)):
        before, after, b, depth = values[k], values[k + 1], spread[k // group], depths[k]
        for i in range(out.size):
            peak = _peak(before[i], after[i], step * b[i] * b[i], depth[i], sign)
            out[i] = peak if peak > out[i] else out[i]
    for i in range(out.size):
        out[i] *= sign


@kernel
def _extremum_of_pieces(
    found: Indices,
    owners: Indices,
    starts: Doubles,
    ends: Doubles,
    variances: Doubles,
    depths: Singles,
    sign: float,
    out: Doubles,
) -> None:
    for n in range(found[0]):
        peak, so_far = _peak(starts[n], ends[n], variances[n], depths[n], sign), out[owners[n]]
        out[owners[n]] = sign * peak if peak > sign * so_far else so_far
