"""Scenarios in which the assets grow as they do in the real world."""

import numpy as np

from mlmc_dist.core.dates import Times
from mlmc_dist.finance.curves import Curve, Level, accrued, curve_knots
from mlmc_dist.finance.models.base import PerAsset
from mlmc_dist.finance.models.market_model import MarketModel


def drifting(model: MarketModel, drift: PerAsset, until: float) -> MarketModel:
    """The model with the growth rate `drift` in place of r − q, up to a time.

    Its yield until then is r − `drift`, which any model can step as a curve.
    """

    def yields(own: Level, growth: float) -> Curve:
        knots = np.unique([*curve_knots(model.rate, own), until])
        times = np.append(knots[knots > 0], knots[-1] + 1)
        early = times.clip(max=until)
        total = model.interest(early) - growth * early + accrued(own, times) - accrued(own, early)
        return Curve(Times(times.tolist()), tuple((total / times).tolist()))

    curves = map(yields, model.entries("dividend"), model.each(drift).tolist())
    return model.model_copy(update={"dividend": tuple(curves)})
