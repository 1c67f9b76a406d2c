"""A user's own stochastic differential equation: dX = a(t, X) dt + b(t, X) dW."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import Function, shaped
from mlmc_dist.core.dates import Breaks
from mlmc_dist.core.readers import count, number
from mlmc_dist.finance.models.base import (
    MOST_ASSETS,
    Correlation,
    PathModel,
    PerAsset,
    Rate,
    per_asset,
)
from mlmc_dist.finance.models.sde_steps import System, compiled_scalar
from mlmc_dist.finance.models.traits import ANTITHETIC, EULER, MILSTEIN, TAMED, ModelTraits, Scheme
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments, Noise

_Size = Annotated[int, PlainValidator(count(1, MOST_ASSETS))]


class SDE(PathModel):
    """Your own equation dX = a(t, X) dt + b(t, X) dW, from Python functions of (t, x).

    x is an array of paths; for a system, by component and path.

    Example:
        >>> model = md.SDE(
        ...     spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x
        ... )
    """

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
        default=None,
        description="how many leading components of X the contract sees, or none for all",
    )
    correlation: Correlation | None = Field(
        default=None,
        description="a matrix with a row for each Brownian motion, if they are correlated",
    )
    rate: Rate = Field(
        default=0.0, description="the yearly discount rate, such as 0.05, or a curve"
    )
    breaks: Breaks = None

    def check(self) -> None:
        if (self.spot is None) == (self.initial is None):
            raise self.refusal("spot", "but exactly one of spot and initial is needed. Give one.")
        if self.spot is not None and np.size(self.spot) != self._components():
            raise self.refusal("dimension", "which model.spot does not match. Leave it out.")
        if self.asset_count() > self._components():
            raise self.refusal("assets", f"but X has {self._components()} component(s). Lower it.")
        super().check()
        self.factor_correlation()

    def asset_count(self) -> int:
        return self.assets or self._components()

    def spots(self) -> Doubles | None:
        return None if self.spot is None else np.ravel(self.spot)[: self.asset_count()]

    def declare(self, maturity: float) -> ModelTraits:
        first = (MILSTEIN, EULER, TAMED, ANTITHETIC)
        schemes = first if self._factors() == 1 else (ANTITHETIC, *first[:-1])
        known = tuple(scheme.having(None, maturity) for scheme in schemes)
        return ModelTraits(known, weak_order=1.0, takes_tables=True, continuous=True)

    def knots(self) -> Sequence[float]:
        return self.breaks or ()

    def factor_correlation(self) -> Doubles:
        return self.checked_correlation(self._factors(), "a row for each Brownian motion")

    def is_interpreted(self) -> bool:
        return self.initial is not None or self._compiled() is None

    def start(self, scheme: Scheme) -> Doubles:
        return np.full(self._components(), self.spot or 0.0, np.float64)

    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        tile, grid, size = noise.tile, noise.grid, self._components()
        loadings, drift = tile.doubles(size, self.factors or 1, grid.steps), tile.doubles(size)
        # A step that starts on a break is on its later side, whichever way the function has it.
        starts, breaks = grid.times.copy(), [t for t in self.knots() if t < grid.end]
        starts[grid.rows(breaks)] = np.nextafter(breaks, np.inf)
        half_per_root = 0.5 / np.where(grid.roots > 0, grid.roots, np.inf)
        table = noise.by_step(starts[:-1], grid.lengths, noise.unit, grid.roots, half_per_root)
        switches = scheme == TAMED, scheme in (MILSTEIN, ANTITHETIC)
        if stepper := self._compiled():
            arrays = state[0], loadings[0, 0], drift[0]
            tile.do(stepper, noise.shocks[0], table, *switches, *arrays)
        else:
            system = System(*self._coefficients(), self.factors, noise.correlation, *switches)
            tile.interpret(lambda: system.evolve(noise.shocks, table, state, loadings, drift))

        def asset(k: int) -> Path:
            own = dict(enumerate(loadings[k])) if self.factors else {k: loadings[k, 0]}
            return Path(tile, grid, state[k], False, lambda: own, lambda: drift[k])

        return [asset(k) for k in range(self.asset_count())]

    def draw_start(self, state: Doubles, noise: Noise) -> None:
        if (initial := self.initial) is None:
            return
        normals = noise.start(len(state))

        def draw() -> None:
            z = (normals if len(state) > 1 else normals[0]).astype(np.float64)
            state[:, 0] = shaped(initial(z), z.shape, "model.initial")

        noise.tile.interpret(draw)

    def _coefficients(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return self.drift, self.diffusion

    def _compiled(self) -> Any:
        scalar = self._components() == 1 and self.factors is None
        return compiled_scalar(self.drift, self.diffusion) if scalar else None

    def _components(self) -> int:
        return self.dimension or int(np.size(self.spot or 0))

    def _factors(self) -> int:
        return self.factors or self._components()
