"""Jain's American put, between Longstaff and Schwartz's lower bound and Rogers' upper one."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

import mlmc_dist as md
from mlmc_dist.studies import complexity, jain_european
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.complexity import ACCURACY
from mlmc_dist.studies.markdown import notes, prose, scientific, section, table, times, with_error

TITLE = "Jain (2020): pricing American options by multilevel Monte Carlo"

_SPOT = "model.spot"
_SPOTS = (15, 20, 25)
_REFINEMENT = 4
_FINITE_DIFFERENCES = (5.0000, 1.2177, 0.1808)


class _Row(NamedTuple):
    """A column of Tables 4.1 and 4.2, by spot. The crude estimators have no accuracy."""

    method: str
    accuracy: float | None
    prices: tuple[float, float, float]
    seconds: tuple[float, float, float]

    @property
    def name(self) -> str:
        return f"ML {self.method}, ε = {self.accuracy}" if self.accuracy else self.method


_PRINTED = (
    _Row("LSM", None, (4.9991, 1.2117, 0.1831), (21.1323, 11.5520, 6.0519)),
    _Row("LSM", 0.005, (4.9999, 1.1983, 0.1814), (38.4956, 18.0093, 4.1325)),
    _Row("LSM", 0.002, (4.9990, 1.2116, 0.1815), (234.2211, 133.1596, 9.0316)),
    _Row("LSM", 0.001, (4.9990, 1.2150, 0.1814), (840.3514, 547.6129, 39.9099)),
    _Row("dual", None, (4.9990, 1.2348, 0.1827), (13.7279, 13.6459, 15.2328)),
    _Row("dual", 0.005, (4.9944, 1.2326, 0.1827), (6.1410, 6.2594, 6.7818)),
    _Row("dual", 0.002, (4.9930, 1.2329, 0.1823), (6.7648, 7.4644, 6.7765)),
    _Row("dual", 0.001, (4.9932, 1.2327, 0.1822), (9.2599, 9.0490, 7.7134)),
)
_SIDES = {"LSM": "lower", "dual": "upper"}

Runs = dict[_Row, xr.Dataset]


def reproduce(bench: Bench) -> Iterator[str]:
    yield prose(
        "Chapter 3 prices a European call, and chapter 4 an American put. Of the figures, the "
        "printed values are those that the text states."
    )
    yield from jain_european.reproduce(bench)
    small: dict[str, Any] = bench.size({}, {"method.fit_samples": 2000})
    runs = {
        row: _run(bench, row, small)
        for row in _PRINTED
        if row.accuracy in (None, 0.005) or not bench.quick
    }
    method = {"kind": "mlmc", "rmse": bench.size(1e-4, 5e-3)}
    default = bench.run("default", "jain-ml-lsm", {"method": method})
    yield _prices(runs, default)
    yield _costs(runs, default)
    finest = {row.method: run for row, run in runs.items()}
    yield _figure(bench, 1, "LSM", finest["LSM"], {25: "about -0.25"})
    yield _figure(bench, 2, "dual", finest["dual"], {15: "-1.5"})


def _run(bench: Bench, row: _Row, changes: dict[str, Any]) -> xr.Dataset:
    name = row.method.lower()
    if row.accuracy is None:
        return bench.run(name, f"jain-{name}", changes | bench.size({}, {"method.samples": 5000}))
    return bench.run(
        f"ml-{name}-{row.accuracy}", f"jain-ml-{name}", {**changes, ACCURACY: row.accuracy}
    )


def _header(*columns: str) -> list[str]:
    return [
        "",
        *(f"S0 = {spot}: {x}" if not k else x for spot in _SPOTS for k, x in enumerate(columns)),
    ]


def _bounds(run: xr.Dataset, side: str) -> list[str]:
    return list(map(with_error, run[side].values, run[f"{side}_std_error"].values))


def _beside(*columns: list[str]) -> list[str]:
    return [cell for cells in zip(*columns, strict=True) for cell in cells]


def _prices(runs: Runs, default: xr.Dataset) -> str:
    rows = [
        [row.name, *_beside([f"{x:.4f}" for x in row.prices], _bounds(run, _SIDES[row.method]))]
        for row, run in runs.items()
    ]
    exact = [f"{x:.6f}" for x in default["reference"].values]
    rows.append(["finite differences", *_beside([f"{x:.4f}" for x in _FINITE_DIFFERENCES], exact)])
    rows += [
        [f"our default, {side}", *_beside(["-"] * len(_SPOTS), _bounds(default, side))]
        for side in _SIDES.values()
    ]
    return section(
        "Table 4.1: the put's price",
        prose(
            "K = 20, r = 0.05, σ = 0.2 and T = 1, with 1,024 dates and none at time 0. The paper "
            "prints means of ten runs. Ours are single runs, with their standard errors."
        ),
        table(_header("printed", "ours"), rows),
        notes(
            "The printed finite differences are for exercise at any time, which is worth 5 at "
            "S0 = 15. Ours are for the 1,024 dates that the estimators have.",
            "The printed ML dual at S0 = 15 lies below the true value, and the printed LSM at "
            "S0 = 25 above it, so neither is a bound. Ours fit a policy, or Rogers' λ, on paths "
            "of their own, freeze it, and price on fresh paths.",
            "The paper's regressions are near singular, since it weights raw prices by e^(−S/2). "
            "Ours scale prices by the strike.",
            "Our default fits the value function, and takes both bounds from it.",
        ),
    )


def _costs(runs: Runs, default: xr.Dataset) -> str:
    crude = {row.method: (row, run) for row, run in runs.items() if row.accuracy is None}

    def cells(row: _Row, run: xr.Dataset) -> list[str]:
        base, base_run = crude[row.method]
        printed = [
            f"{own:.1f} s ({times(own / its)})"
            for own, its in zip(row.seconds, base.seconds, strict=True)
        ]
        ours = [
            f"{scientific(own, 2)} ({times(own / its)})"
            for own, its in zip(run["cost"].values, base_run["cost"].values, strict=True)
        ]
        return [row.name, *_beside(printed, ours)]

    rows = [cells(row, run) for row, run in runs.items()]
    costs = [scientific(cost, 2) for cost in default["cost"].values]
    rows.append(["our default, both", *_beside(["-"] * len(_SPOTS), costs)])
    return section(
        "Table 4.2: the put's cost",
        prose(
            "The paper prints seconds of MATLAB, and we count time steps, those of the fit "
            "included. In brackets is the ratio to the crude estimator. The printed finite "
            "differences take about 1,100 s, and have no counterpart in steps."
        ),
        table(_header("printed", "ours"), rows),
        notes(
            "The crude runs take 50,000 antithetic pairs whatever their error, so these ratios "
            "are not at equal accuracy. Table 4.1 has the errors.",
            "Our ML LSM grows less costly with accuracy than the paper's. It fits each level's "
            "policy once, which is most of the cost at a loose ε, and never regresses again.",
        ),
    )


def _figure(
    bench: Bench, number: int, method: str, run: xr.Dataset, printed: dict[int, str]
) -> str:
    with bench.figure(figure := f"figure-4-{number}", 2, 2) as axes:
        md.plot.convergence(run, axes)
    last = complexity.finest_level(run)
    first, final = (run["level_variance"].sel(level=level) for level in (1, last))
    slopes = [math.log(ratio, _REFINEMENT) / (last - 1) for ratio in (final / first).values]
    rows = [
        [f"slope of log₄ variance, S0 = {spot}", printed.get(spot, "not stated"), f"{slope:.2f}"]
        for spot, slope in zip(run[_SPOT].values.astype(int).tolist(), slopes, strict=True)
    ]
    return section(
        f"Figure 4.{number}: the levels of ML {method}",
        bench.picture(figure, "Variance and mean by level"),
        table(["as the text has it", "printed", "ours"], rows),
    )
