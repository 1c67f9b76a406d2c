"""Calls and puts on an average price."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.readers import choice
from mlmc_dist.finance.bridge import bridge
from mlmc_dist.finance.contracts.base import (
    Monitoring,
    OnUnderlying,
    Outlook,
    PathContract,
    Scene,
    Strike,
)
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.noise.arithmetic import exponential, logarithm
from mlmc_dist.noise.heading import Heading


class Asian(OnUnderlying, PathContract):
    """A call or a put, with a fixed strike, on the average over the monitoring dates."""

    treatments: ClassVar = ("bridge", "plain")

    kind: Literal["asian"] = "asian"
    strike: Strike = Field(description="the strike, such as 100")
    average: Annotated[
        Literal["arithmetic", "geometric"], PlainValidator(choice("arithmetic", "geometric"))
    ] = "arithmetic"
    monitoring: Monitoring = "continuous"

    def check_with(self, model: PathModel) -> None:
        super().check_with(model)
        if self.average == "geometric" and min(self.weights or [0]) < 0:
            remedy = "Use an arithmetic average, or weights of at least 0."
            raise self.refusal("weights", f"so the basket may have no logarithm. {remedy}")

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        normal = self.average == "geometric" and treatment == "bridge" and self.is_one_asset(model)
        exact = normal or bool(self.dates())
        smooth = self.is_linear(model) and not model.jump_rate()
        move = self.typical_move(model, self.strike)
        return Outlook(move, exact, unbounded=self.grows, smooth=smooth)

    def heading(self, model: PathModel, treatment: str) -> Heading | None:
        final, bridged = super().heading(model, treatment), treatment == "bridge"
        return final and Heading(final.weights, self.dates(), bridged and not self.dates())

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        tile, geometric = scene.noise.tile, self.average == "geometric"
        if dates := self.dates():
            seen, mean = self.written_on().observe(scene.assets, dates), tile.doubles()
            tile.do(_average, logarithm(tile, seen) if geometric else seen, 1.0, mean)
        else:
            mean = self.time_average(scene)
        average = exponential(tile, mean) if geometric else mean
        return {PRICE: self.vanilla(scene, average, self.strike)}

    def time_average(self, scene: Scene) -> Doubles:
        """Trapezoids, plus b ΔI for each step, with ΔI ~ N(0, h³/12) (Giles 2008, §3.2)."""
        noise, tile, mean = scene.noise, scene.noise.tile, scene.noise.tile.doubles()
        path = self.written_on().follow(scene.assets, noise)
        parts, geometric = path.parts, self.average == "geometric"
        path = path.as_logs(noise.correlation) if geometric else path.as_prices(noise.correlation)
        if scene.treatment == "plain":
            tile.do(_average, path.values, 0.5, mean)
            return mean
        values, spread = bridge(path, noise)
        tile.do(_average, values, 0.5, mean)
        unit = math.sqrt(noise.step / 12) / noise.steps
        tile.do(_add_areas, noise.areas, spread, unit, mean)
        if parts:
            parts.jumps.retime(path.values, mean, log=geometric)
        return mean


@kernel
def _average(values: Doubles, end_weight: float, mean: Doubles) -> None:
    """The mean of the rows, where the first and the last count `end_weight` each."""
    first, last = values[0], values[-1]
    for i in range(mean.size):
        mean[i] = (end_weight - 1) * (first[i] + last[i])
    for k in range(len(values)):
        row = values[k]
        for i in range(mean.size):
            mean[i] += row[i]
    share = 1 / (len(values) + 2 * (end_weight - 1))
    for i in range(mean.size):
        mean[i] *= share


@kernel
def _add_areas(areas: Singles, spread: Doubles, unit: float, mean: Doubles) -> None:
    group = len(areas) // len(spread)
    for k in range(len(areas)):
        z, b = areas[k], spread[k // group]
        for i in range(mean.size):
            mean[i] += unit * b[i] * z[i]
