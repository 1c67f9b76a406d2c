"""Giles' Milstein estimators for Asian, lookback, barrier and digital options."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

import mlmc_dist as md
from mlmc_dist.studies import complexity
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import notes, prose, section, table, times

TITLE = "Giles (2008): improved multilevel Monte Carlo convergence using the Milstein scheme"

_MODEL = {"kind": "gbm", "spot": 1, "rate": 0.05, "volatility": 0.2}
_PILOT = 1000
_ACCURACIES = (1e-3, 5e-4, 2e-4, 1e-4, 5e-5)


class _Figure(NamedTuple):
    """A contract, and what the text says of its figure."""

    contract: dict[str, Any]
    beta: str
    alpha: str
    saving: str
    accuracies: tuple[float, ...] = _ACCURACIES


_FIGURES = {
    "asian": _Figure({"strike": 1}, "about 2", "about 1", "over 100×"),
    "lookback": _Figure({}, "2", "1", "about 200×"),
    "barrier": _Figure(
        {"strike": 1, "barrier": 0.85, "knock": "down-out"}, "just under 2", "1", "over 100×"
    ),
    "digital": _Figure(
        {"strike": 1}, "about 1.5", "not stated", "1,000×", (2e-3, *_ACCURACIES[:-1])
    ),
}


def reproduce(bench: Bench) -> Iterator[str]:
    yield prose(
        "Calls on geometric Brownian motion with S0 = K = T = 1, r = 0.05 and σ = 0.2, by Milstein "
        "steps with M = 2. The paper has four figures and no table, so the printed values are "
        "those that its text states. It names only the smallest of its five values of ε."
    )
    for number, (kind, printed) in enumerate(_FIGURES.items(), 1):
        contract = {"kind": kind, "right": "call", "maturity": 1, **printed.contract}
        problem = {"seed": 1, "model": _MODEL, "contract": contract}
        method = {"scheme": "milstein", "treatment": "bridge", "coarsest_level": 0}
        fixed = {"kind": "convergence", "finest_level": 8, "samples": bench.size(1e6, 2e4)}
        adaptive = {"kind": "mlmc", "algorithm": "giles-2008", "pilot": _PILOT}
        grid = {complexity.ACCURACY: bench.size(printed.accuracies, printed.accuracies[:3])}
        levels = bench.run(f"{kind}-levels", {**problem, "method": method | fixed})
        runs = bench.run(f"{kind}-costs", {**problem, "method": method | adaptive, "grid": grid})
        with bench.figure(figure := f"figure-{number}", 3, 2) as axes:
            md.plot.convergence(levels, axes[:2])
            md.plot.cost(runs, axes[2])
        yield section(
            f"Figure {number}: {kind} option",
            bench.picture(figure, "Convergence and cost"),
            table(["as the text has it", "printed", "ours"], _claims(kind, printed, levels, runs)),
            complexity.by_accuracy(runs),
            complexity.exact_price(runs),
        )
    yield section(
        "Differences",
        notes(
            f"The paper does not give its pilot. Ours is {_PILOT:,} samples a level. That is more "
            "than the digital needs at a loose ε, so its fitted power of ε is above −2.",
            "A saving doubles with each level that the test of bias adds, so it can differ from "
            "the printed one by that factor when the test is close.",
            "Equations (4) and (10) are misprinted. We take ½bb′(ΔW² − h) for the Milstein term, "
            "and b²h/2 for the variance of each half step.",
        ),
    )


def _claims(
    kind: str, printed: _Figure, levels: xr.Dataset, runs: xr.Dataset
) -> Iterator[list[str]]:
    yield ["β, the order of the variance", printed.beta, f"{float(levels['beta']):.2f}"]
    yield ["α, the order of the mean", printed.alpha, f"{float(levels['alpha']):.2f}"]
    if kind == "asian":
        ratio = (levels["fine_variance"] / levels["level_variance"]).sel(level=2)
        yield ["payoff's variance over correction's, level 2", "over 1,000×", times(ratio)]
    if kind == "digital":
        yield ["variance on level 0", "0", f"{float(levels['level_variance'].sel(level=0)):g}"]
    yield ["cost grows like", "ε^-2", complexity.growth(runs)]
    run = complexity.tightest(runs)
    stated = printed.saving if run[complexity.ACCURACY] == min(printed.accuracies) else "-"
    yield [
        f"saving at ε = {float(run[complexity.ACCURACY]):g}",
        stated,
        times(complexity.saving(run)),
    ]
