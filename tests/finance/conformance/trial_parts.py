"""Parts as a newcomer might add them: each changes what its parent does, and declares nothing."""

from typing import Literal

import numpy as np

import mlmc_dist as md
from mlmc_dist.core.compiled import Kernel
from mlmc_dist.finance.paths.jumps import Jumps
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import elementwise, weighted_sum

JUMPS = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}


def pay_gap(prices, strike, trigger, out):
    for i in range(out.size):
        out[i] = (prices[i] - strike) * (prices[i] > trigger)


PAY_GAP = Kernel(pay_gap, cache=False)


class Gap(md.European):
    """Pays S − `strike` if S ends above `trigger`."""

    kind: Literal["gap"] = "gap"
    trigger: float

    def cash_flows(self, simulation):
        final = self.final_price(simulation)
        paid = elementwise(simulation.tile, PAY_GAP, final, self.strike, self.trigger)
        return simulation.at_maturity(paid)


def walk(shocks, means, deviations, logs):
    for k in range(len(shocks)):
        z, before, after, mean, deviation = shocks[k], logs[k], logs[k + 1], means[k], deviations[k]
        for i in range(z.size):
            after[i] = before[i] + mean + deviation * z[i]


WALK = Kernel(walk, cache=False)


class RisingVolatility(md.GBM):
    """σ(t) = `volatility` × (1/2 + t²), for one asset."""

    kind: Literal["rising"] = "rising"

    def check(self):
        if self.asset_count() > 1:
            raise self.refusal("spot", "but this model has one asset. Give one.")

    def start(self, scheme):
        return np.log(self.spots())

    def evolve(self, state, noise, scheme):
        tile, grid, logs = noise.tile, noise.grid, state[0]
        sigma = self.volatility * (0.5 + grid.times[:-1] ** 2)
        drift = self.rate - self.dividend - sigma**2 / 2
        tile.do(WALK, noise.shocks[0], drift * grid.lengths, sigma * noise.unit, logs)
        loadings, last_drift = {0: tile.constant(sigma, grid.steps)}, tile.constant(drift[-1])
        return [Path(tile, grid, logs, True, lambda: loadings, lambda: last_drift)]


class JumpingHeston(md.Heston):
    kind: Literal["jumping"] = "jumping"

    def evolve(self, state, noise, scheme):
        tile, (intensity, *sizes) = noise.tile, JUMPS.values()

        def with_jumps(k, path):
            logs, jumps = (
                path.as_logs(noise.correlation),
                Jumps(noise.poisson(k, intensity), *sizes),
            )
            values = weighted_sum(tile, [(1, logs.values), (1, jumps.running_total(noise.grid))])
            return Path(
                tile, path.grid, values, True, lambda: logs.loadings, lambda: logs.last_drift
            )

        return [with_jumps(*one) for one in enumerate(super().evolve(state, noise, scheme))]


GAP = Gap(right="call", strike=100, trigger=115, maturity=1)
RISING = RisingVolatility(spot=100, rate=0.05, volatility=0.2)
JUMPING = JumpingHeston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.6)
