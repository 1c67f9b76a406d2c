"""Cash-or-nothing calls and puts."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import normal_cdf
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.readers import number
from mlmc_dist.finance.contracts.base import TIE, OnUnderlying, Outlook, PathContract, Scene, Strike
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.paths import last_step, local_spread
from mlmc_dist.noise.arithmetic import elementwise, weighted_sum


class Digital(OnUnderlying, PathContract):
    """Pays `cash` at maturity if the price ends beyond the strike."""

    treatments: ClassVar = ("bridge", "plain")

    kind: Literal["digital"] = "digital"
    strike: Strike = Field(description="the strike, such as 100")
    cash: Annotated[float, PlainValidator(number(0))] = Field(
        default=1.0, description="the amount that is paid, such as 100"
    )

    def outlook(self, model: PathModel, treatment: str) -> Outlook:
        smooth = treatment == "bridge"
        return Outlook(
            self.cash,
            exact=not smooth or self.is_one_asset(model),
            one_step_is_certain=smooth and model.spots() is not None and not model.jump_rate(),
        )

    def outputs(self, scene: Scene) -> Mapping[str, Doubles]:
        cash = self.cash * scene.discount
        if scene.treatment == "bridge":
            return {PRICE: self._smoothed(scene, cash)}
        (final,) = self.written_on().observe(scene.assets, 1)
        return {
            PRICE: elementwise(scene.noise.tile, _paid, final, self._threshold, self.sign, cash)
        }

    @property
    def _threshold(self) -> float:
        return self.strike * (1 + self.sign * TIE)

    def _smoothed(self, scene: Scene, cash: float) -> Doubles:
        """The expected payoff given the noise up to the last fine step (Giles 2008, eqs. 11, 12).

        The path's own last step is Euler's, so what is left of it is normal.
        """
        noise, tile = scene.noise, scene.noise.tile
        path = self.written_on().follow(scene.assets, noise)
        own_step = noise.maturity / path.steps
        mean = weighted_sum(tile, [(1, path.values[-2]), (own_step, path.last_drift)])
        loadings = last_step(path.loadings)
        if (group := noise.steps // path.steps) > 1:
            for k, b in loadings.items():
                tile.do(_advance, noise.shocks[k][-group:-1], b[0], noise.root_step, mean)
        (spread,) = local_spread(tile, loadings, noise.correlation)
        strike = path.level(self._threshold)
        return elementwise(tile, _chance, mean, spread, noise.root_step, strike, self.sign, cash)


@inline
def _step_function(gap: float) -> float:
    return 1.0 if gap > 0.0 else 0.0 if gap <= 0.0 else gap  # NaN stays NaN


@kernel
def _paid(prices: Doubles, strike: float, sign: float, cash: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = cash * _step_function(sign * (prices[i] - strike))


@kernel
def _advance(shocks: Singles, loading: Doubles, unit: float, mean: Doubles) -> None:
    for k in range(len(shocks)):
        z = shocks[k]
        for i in range(mean.size):
            mean[i] += loading[i] * unit * z[i]


@kernel
def _chance(
    mean: Doubles,
    spread: Doubles,
    root_step: float,
    strike: float,
    sign: float,
    cash: float,
    out: Doubles,
) -> None:
    for i in range(out.size):
        gap, left = sign * (mean[i] - strike), abs(spread[i]) * root_step
        out[i] = cash * (_step_function(gap) if left <= 0.0 else normal_cdf(gap / left))
