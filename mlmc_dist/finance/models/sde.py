"""A user's own stochastic differential equation: dX = a(t, X) dt + b(t, X) dW."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, shaped
from mlmc_dist.core.readers import count, number
from mlmc_dist.finance.models.base import (
    ANTITHETIC,
    EULER,
    MILSTEIN,
    MOST_ASSETS,
    TAMED,
    Correlation,
    PathModel,
    PerAsset,
    Rate,
    Scheme,
    per_asset,
)
from mlmc_dist.finance.models.sde_steps import System, compiled_scalar
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.brownian import Noise

_Size = Annotated[int, PlainValidator(count(1, MOST_ASSETS))]


class SDE(PathModel):
    """An SDE from Python functions of (t, x). See docs/extending.md for their shapes."""

    is_custom: ClassVar = True

    kind: Literal["sde"] = "sde"
    drift: Function = Field(description="a function a(t, x)")
    diffusion: Function = Field(description="a function b(t, x)")
    spot: Annotated[PerAsset, per_asset(number())] | None = Field(
        default=None, description="X(0): a number, or a list with one for each component"
    )
    initial: Function | None = Field(
        default=None, description="a function from standard normals to a random X(0)"
    )
    dimension: _Size | None = Field(default=None, description="the number of components of X")
    factors: _Size | None = Field(
        default=None, description="the number of Brownian motions, if b is a matrix"
    )
    assets: _Size | None = Field(
        default=None, description="how many leading components of X the contract sees"
    )
    correlation: Correlation | None = Field(
        default=None, description="a matrix with a row for each Brownian motion"
    )
    rate: Rate = Field(default=0.0, description="the yearly discount rate, such as 0.05")

    def check(self) -> None:
        if (self.spot is None) == (self.initial is None):
            raise self.refusal("spot", "but exactly one of spot and initial is needed. Give one.")
        if self.spot is not None and np.size(self.spot) != self._components():
            raise self.refusal("dimension", "which model.spot does not match. Leave it out.")
        if self.asset_count() > self._components():
            raise self.refusal("assets", f"but X has {self._components()} component(s). Lower it.")
        self.factor_correlation()

    def asset_count(self) -> int:
        return self.assets or self._components()

    def spots(self) -> Doubles | None:
        return None if self.spot is None else np.ravel(self.spot)[: self.asset_count()]

    def schemes(self) -> Sequence[Scheme]:
        if self._factors() == 1:
            return MILSTEIN, EULER, TAMED, ANTITHETIC
        return ANTITHETIC, MILSTEIN, EULER, TAMED

    def factor_correlation(self) -> Doubles:
        return self.checked_correlation(self._factors(), "a row for each Brownian motion")

    def is_interpreted(self) -> bool:
        return self.initial is not None or self._compiled() is None

    def walk(self, noise: Noise, steps: int, scheme: Scheme) -> Sequence[Path]:
        tile, size, h = noise.tile, self._components(), noise.maturity / steps
        shocks, values = noise.increments(steps), tile.doubles(size, steps + 1)
        loadings, drift = tile.doubles(size, self.factors or 1, steps), tile.doubles(size)
        self._start(noise, values)
        switches = scheme == TAMED, scheme in (MILSTEIN, ANTITHETIC)
        if stepper := self._compiled():
            arrays = values[0], loadings[0, 0], drift[0]
            tile.do(stepper, shocks[0], noise.root_step, h, *switches, *arrays)
        else:
            system = System(self.drift, self.diffusion, self.factors, noise.correlation, *switches)
            tile.interpret(lambda: system.walk(shocks, noise.root_step, h, values, loadings, drift))

        def asset(k: int) -> Path:
            own = dict(enumerate(loadings[k])) if self.factors else {k: loadings[k, 0]}
            return Path(tile, values[k], False, lambda: own, lambda: drift[k])

        return [asset(k) for k in range(self.asset_count())]

    def _start(self, noise: Noise, values: Doubles) -> None:
        if (initial := self.initial) is None:
            values[:, 0] = np.array(self.spot).reshape(-1, 1)
            return
        normals = noise.start(len(values))

        def draw() -> None:
            z = (normals if len(values) > 1 else normals[0]).astype(np.float64)
            values[:, 0] = shaped(initial(z), z.shape, "model.initial")

        noise.tile.interpret(draw)

    def _compiled(self) -> Any:
        scalar = self._components() == 1 and self.factors is None
        return compiled_scalar(self.drift, self.diffusion) if scalar else None

    def _components(self) -> int:
        return self.dimension or int(np.size(self.spot or 0))

    def _factors(self) -> int:
        return self.factors or self._components()
