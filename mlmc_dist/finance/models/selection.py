"""A model of some of another's assets, for a trade that is written on those alone."""

from collections.abc import Sequence
from dataclasses import replace

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.models.traits import ModelTraits, Scheme
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.brownian import Increments, Noise


def selection(model: PathModel, assets: tuple[int, ...]) -> PathModel:
    if assets == tuple(range(model.asset_count())):
        return model
    if model.factors_of(assets) is not None:
        return model.of_assets(assets)
    return Selection.model_construct(kind=model.kind, rate=model.rate, whole=model, assets=assets)


def factors_of(model: PathModel, assets: tuple[int, ...]) -> tuple[int, ...]:
    """Which of the model's Brownian motions drive its `selection`."""
    return model.factors_of(assets) or tuple(range(len(model.factor_correlation())))


class Selection(PathModel):
    """For a model whose assets may depend on each other: it steps them all, and shows some."""

    whole: PathModel
    assets: tuple[int, ...]

    def asset_count(self) -> int:
        return len(self.assets)

    def spots(self) -> Doubles | None:
        spots = self.whole.spots()
        return None if spots is None else spots[list(self.assets)]

    def factor_correlation(self) -> Doubles:
        return self.whole.factor_correlation()

    def start(self, scheme: Scheme) -> Doubles:
        return self.whole.start(scheme)

    def draw_start(self, state: Doubles, noise: Noise) -> None:
        self.whole.draw_start(state, noise)

    def evolve(self, state: Doubles, noise: Increments, scheme: Scheme) -> Sequence[Path]:
        paths = self.whole.evolve(state, noise, scheme)
        return [paths[k] for k in self.assets]

    def declare(self, maturity: float) -> ModelTraits:
        """Without the traits that go by asset."""
        traits = self.whole.declare(maturity) if self.whole.is_declared() else ModelTraits()
        return replace(
            traits,
            exposures=None,
            parameters=frozenset(),
            volatilities=None,
            markov=None,
            law=Law(),
            black_scholes=None,
        )

    def knots(self) -> Sequence[float]:
        return self.whole.knots()

    def interest(self, times: Doubles) -> Doubles:
        return self.whole.interest(times)

    def check_tails(self, maturity: float) -> None:
        self.whole.check_tails(maturity)

    def is_interpreted(self) -> bool:
        return self.whole.is_interpreted()
