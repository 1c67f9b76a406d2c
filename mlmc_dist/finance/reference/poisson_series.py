"""Merton's (1976) series: given the number of jumps, the final price is lognormal."""

import math

from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.contracts.digital import Digital
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.models.merton import Merton
from mlmc_dist.finance.reference.black_scholes import gbm_price

_MOST_TERMS = 2**13


def merton_price(model: Merton, contract: Contract) -> float | None:
    diffusion, time = model.diffusion(), contract.maturity
    if model.jump_rate() * time == 0:
        return gbm_price(diffusion, contract)
    if not (isinstance(contract, European | Digital) and contract.is_one_asset(model)):
        return None
    keys = ("spot", *model.per_asset_keys)
    spot, sigma, intensity, mean, std = (float(model.each(getattr(model, k))[0]) for k in keys)
    expected, growth = intensity * time, mean + std**2 / 2
    # A call's terms peak where the count's mean is tilted by the jumps' growth.
    low, high = sorted([expected, expected * math.exp(growth)])
    counts = range(max(0, int(low - 9 * math.sqrt(low))), int(high + 9 * math.sqrt(high)) + 25)
    if len(counts) > _MOST_TERMS:
        return None

    def term(n: int) -> float:
        given = {
            "spot": spot * math.exp(n * growth - expected * math.expm1(growth)) or 1e-300,
            "volatility": math.sqrt(sigma**2 + n * std**2 / time),
        }
        chance = math.exp(n * math.log(expected) - expected - math.lgamma(n + 1))
        return chance * (gbm_price(diffusion.model_copy(update=given), contract) or 0.0)

    return math.fsum(map(term, counts))
