"""Higham's call and digital by Euler steps, and the equation on which Euler's scheme fails."""

import math
from collections.abc import Iterator

from scipy import stats

import mlmc_dist as md
from mlmc_dist.studies import complexity
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import notes, prose, section, table, times, with_error

TITLE = "Higham (2015): an introduction to multilevel Monte Carlo for option valuation"

_MODEL = {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.25}
_CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
_CONTRACTS = {"call": _CALL, "digital": {**_CALL, "kind": "digital", "cash": 100}}
_ACCURACIES = (0.1, 0.05, 0.02, 0.01, 0.005)
_METHOD = {
    "kind": "mlmc",
    "algorithm": "giles-2015",
    "scheme": "euler",
    "treatment": "plain",
    "refinement": 4,
    "coarsest_level": 0,
}


def reproduce(bench: Bench) -> Iterator[str]:
    yield prose(
        "Geometric Brownian motion with S0 = K = 100, r = 0.05, σ = 0.25 and T = 1, by Euler "
        "steps. Figures 1 and 2 are illustrations, and Figure 3 is the one experiment. Its text "
        "states trends and no values. It gives no refinement; here M = 4."
    )
    yield _figure_3(bench)
    yield _counterexample(bench)


def _figure_3(bench: Bench) -> str:
    grid = {complexity.ACCURACY: bench.size(_ACCURACIES, (0.5, 0.2, 0.1))}
    runs = {}
    for name, contract in _CONTRACTS.items():
        job = {"seed": 1, "model": _MODEL, "contract": contract, "method": _METHOD, "grid": grid}
        runs[name] = bench.run(name, job)
    with bench.figure("figure-3", 2, 2) as axes:
        for row, (name, one) in zip(axes, runs.items(), strict=True):
            for ax in md.plot.cost(one, row):
                ax.set_title(name)
    call, digital = runs.values()
    standard = complexity.growth(call, "standard_mc_cost")
    savings = [times(complexity.saving(complexity.tightest(one))) for one in (call, digital)]
    claims = [
        ["call: cost grows like", "about ε^-2", complexity.growth(call)],
        ["call: standard MC's grows like", "faster than ε^-2", standard],
        ["call: saving at the smallest ε", "large", savings[0]],
        ["digital: saving at the smallest ε", "above 1×", savings[1]],
    ]
    return section(
        "Figure 3: samples and cost",
        bench.picture("figure-3", "Samples by level, and scaled cost"),
        table(["as the text has it", "printed", "ours"], claims),
        *(
            f"The {name}. {complexity.exact_price(one)}\n\n{complexity.by_accuracy(one)}"
            for name, one in runs.items()
        ),
        notes(
            "With M = 4, the call's bias on level 2 is already about as small as the smallest ε. "
            "So hardly a level is added, and standard MC's cost too grows like ε^-2.",
            "The paper's cost is run time, and ours is counted in fine time steps.",
            "Its text takes ε for a 95% half-width, and its Theorem 5.1 for a root mean square "
            "error. Here ε is the latter.",
        ),
    )


def _counterexample(bench: Bench) -> str:
    model = md.SDE(initial=lambda z: z, drift=lambda t, x: -(x**5), diffusion=lambda t, x: 0)
    square = md.Payoff(function=lambda t, x: x[-1] ** 2, maturity=1, monitoring=1)

    def outcome(scheme: str) -> str:
        method = {"kind": "mlmc", "scheme": scheme, "rmse": bench.size(3e-4, 5e-3)}
        method["coarsest_level"] = 0  # or the run would start above the levels that blow up
        job = {"seed": 1, "model": model, "contract": square, "method": method}
        try:
            result = bench.run(scheme, job)
        except md.SamplingError as error:
            if "not finite" not in str(error):
                raise
            return "stopped at a sample that is not finite"
        return with_error(result["price"], result["rmse"])

    exact = stats.norm.expect(lambda z: z**2 / math.sqrt(1 + 4 * z**4))
    rows = [["Euler", "diverges", outcome("euler")], ["tamed Euler", "converges", outcome("tamed")]]
    return section(
        "Section 5: the counterexample",
        prose(
            "dX = −X⁵ dt from a standard normal X(0). The solution gives "
            f"E[X(1)²] = E[X(0)² / √(1 + 4X(0)⁴)] = {exact:.6f}."
        ),
        table(["scheme", "printed", "ours"], rows),
    )
