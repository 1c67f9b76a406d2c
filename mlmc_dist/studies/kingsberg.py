"""Kingsberg, Tran and Will's costs under Heston's model, and their exchange option's failure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

import mlmc_dist as md
from mlmc_dist.studies import complexity
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import notes, prose, section, table, times

TITLE = "Kingsberg, Tran and Will (2017): multilevel Monte Carlo for a Heston exchange option"

_HEADER = ("as the text has it", "printed", "ours")
_CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
_GBM = {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2}
_HESTON = {"kind": "heston", "spot": 100, "rate": 0.05}
_HESTON |= {"v0": 0.04, "kappa": 5, "theta": 0.04, "xi": 0.25, "rho": -0.5}
_SCRIPT = {
    "model": {
        "kind": "heston",
        "spot": [100, 50],
        "rate": 0.05,
        "v0": [0.04, 0.16],
        "kappa": [2.381176, 5.556078],
        "theta": [3.968627, 7.937254],
        "xi": [3.968627, 7.937254],
    },
    "contract": {"kind": "exchange", "maturity": 100 / 252},
}
_THEIR_METHOD = {
    "kind": "mlmc",
    "algorithm": "giles-2015",
    "scheme": "euler",
    "refinement": 4,
    "coarsest_level": 0,
    "pilot": 10_000,
}
_ACCURACIES = (0.1, 0.05, 0.02, 0.01, 0.005)
_LOOSE = (1, 0.5, 0.2, 0.1)


def reproduce(bench: Bench) -> Iterator[str]:
    yield prose(
        "Euler steps with full truncation, M = 4, and the first of the report's two algorithms. "
        "The report has three figures, no table and no parameters, and its text states trends "
        "alone. The calls here have S0 = K = 100, r = 0.05 and T = 1."
    )
    yield _call(bench, 1, "constant volatility, σ = 0.2", _GBM, ("ε^-2", "ε^-3"))
    yield notes(
        "Standard MC's ε²·cost rises only where a level is added, which at M = 4 is seldom, and "
        "the report's pilot of 10,000 swells the loosest runs. Both flatten the fitted powers."
    )
    heston = "Heston volatility, v0 = θ = 0.04, κ = 5, ξ = 0.25, ρ = −0.5"
    yield _call(bench, 2, heston, _HESTON, ("not ε^-2", "faster than MLMC's"))
    yield _exchange(bench)


def _costs(
    bench: Bench, name: str, job: Any, accuracies: Sequence[float], method: Mapping[str, Any]
) -> xr.Dataset:
    grid = {complexity.ACCURACY: bench.size(accuracies, [5 * one for one in accuracies[:3]])}
    return bench.run(name, job, {"seed": 1, "method": method, "grid": grid})


def _saving(runs: xr.Dataset) -> str:
    return times(complexity.saving(complexity.tightest(runs)))


def _call(
    bench: Bench, number: int, title: str, model: Mapping[str, Any], growths: tuple[str, str]
) -> str:
    job = {"model": model, "contract": _CALL}
    runs = _costs(bench, f"{model['kind']}-call", job, _ACCURACIES, _THEIR_METHOD)
    with bench.figure(figure := f"figure-{number}", 3, 2) as axes:
        md.plot.convergence(complexity.tightest(runs), axes[:2])
        md.plot.cost(runs, axes[2])
    claims = [
        ["cost grows like", growths[0], complexity.growth(runs)],
        [
            "standard MC's grows like",
            growths[1],
            complexity.growth(runs, "standard_mc_cost"),
        ],
        ["saving at the smallest ε", "above 1×", _saving(runs)],
    ]
    return section(
        f"Figure {number}: a call with {title}",
        bench.picture(figure, "Convergence and cost"),
        table(_HEADER, claims),
        complexity.by_accuracy(runs),
        complexity.exact_price(runs),
    )


def _exchange(bench: Bench) -> str:
    theirs = _costs(bench, "script", _SCRIPT, _LOOSE, _THEIR_METHOD)
    mended = _costs(bench, "script-default", _SCRIPT, _LOOSE, {"kind": "mlmc"})
    ordinary = _costs(bench, "ordinary", "heston-exchange", _ACCURACIES[:4], _THEIR_METHOD)
    default = _costs(bench, "default", "heston-exchange", _ACCURACIES[:4], {"kind": "mlmc"})
    cases = {
        "the script's parameters": theirs,
        "the script's parameters, our defaults": mended,
        "ordinary parameters": ordinary,
        "ordinary parameters, our defaults": default,
    }
    with bench.figure("figure-3", len(cases), 2) as axes:
        for row, (name, runs) in zip(axes, cases.items(), strict=True):
            for ax in md.plot.cost(runs, row):
                ax.set_title(name)
    claims = [
        [f"saving at the smallest ε: {name}", "below 1×" if runs is theirs else "-", _saving(runs)]
        for name, runs in cases.items()
    ]
    return section(
        "Figure 3: the exchange of two Heston assets",
        prose(
            "The authors' published script has, in years, S = 100, 50; v0 = 0.04, 0.16; "
            "κ = 2.38, 5.56; θ = ξ = 3.97, 7.94; no correlation; and T = 100/252. The ordinary "
            "parameters are those of the example `heston-exchange`."
        ),
        bench.picture("figure-3", "Samples by level, and scaled cost"),
        table(_HEADER, claims),
        *(
            f"With {name}. {complexity.exact_price(runs)}\n\n{complexity.by_accuracy(runs)}"
            for name, runs in cases.items()
        ),
        notes(
            "The report blames the Lipschitz condition. The ordinary parameters break it too, so "
            "the cause lies in the script's: a slip of units makes the long-run volatilities 199% "
            "and 282%, and the coarse steps are then too long to follow the fine ones.",
            _miss(complexity.tightest(theirs)),
            "Our defaults take antithetic steps of Andersen's QE scheme, M = 2. A cost counts the "
            "fine steps of each path and of its antithetic path. Each saving is "
            "against standard MC with the same scheme, so compare schemes by ε²·cost.",
        ),
    )


def _miss(run: xr.Dataset) -> str:
    miss = abs(float(run["price"] - run["reference"]))
    return (
        f"With the script's parameters, the report's algorithm ends {miss:.1f} from the exact "
        f"price, with the status {run['status'].item()}. The corrections change sign near level 2, "
        "and it can take the small one there for convergence; the rmse shown allows for that. Our "
        "defaults begin on a level whose steps are stable."
    )
