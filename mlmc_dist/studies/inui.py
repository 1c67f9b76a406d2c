"""Inui's sweep over the subsets of nine levels, for a European put and a lookback put."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

import mlmc_dist as md
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import notes, prose, scientific, section, table, with_error

TITLE = "Inui (2018): a modified multilevel Monte Carlo method"

_BUDGET = 2.56e8
_BEST, _WIDEST, _FULL = "0,3,5,8", "0,8", "0,1,2,3,4,5,6,7,8"


class _Printed(NamedTuple):
    title: str
    variances: tuple[float, float, float, float]
    """Of the best subset, the widest, the full one, and standard Monte Carlo."""
    samples: dict[str, tuple[float, ...]]
    price: str
    against_mlmc: str
    against_standard: str


_PRINTED = {
    "put": _Printed(
        "European put",
        (6.83e-10, 2.10e-9, 8.53e-10, 1.88e-8),
        {
            _BEST: (9.8e7, 7.4e7, 1.2e6, 2.3e5),
            _WIDEST: (5.7e7, 7.8e5),
            _FULL: (8.8e7, 1.2e7, 5.7e6, 2.7e6, 1.3e6, 6.3e5, 3.1e5, 1.5e5, 7.7e4),
        },
        *("0.10", "about 20%", "88% to 96%"),
    ),
    "lookback": _Printed(
        "lookback put",
        (4.33e-9, 1.77e-8, 6.02e-9, 2.32e-8),
        {
            _BEST: (3.9e7, 9.5e6, 1.8e6, 3.3e5),
            _WIDEST: (1.9e7, 9.2e5),
            _FULL: (3.3e7, 1.2e7, 6.6e6, 3.5e6, 1.8e6, 9e5, 4.6e5, 2.3e5, 1.1e5),
        },
        *("0.23", "just under 30%", "23% to 81%"),
    ),
}


def reproduce(bench: Bench) -> Iterator[str]:
    yield prose(
        "Geometric Brownian motion with S0 = K = T = 1, r = 0.03 and σ = 0.3, by Euler steps on "
        "levels 0 to 8. Each of the 128 subsets that keep 0 and 8 has its own pilot, and then "
        "2.56e8 time steps."
        + bench.size("", " This run spends a hundredth of that, and scales what it finds to match.")
    )
    changes = bench.size({}, {"method.budget": _BUDGET / 100, "method.pilot": 2000})
    share = changes.get("method.budget", _BUDGET) / _BUDGET
    for k, (name, printed) in enumerate(_PRINTED.items()):
        sweep = bench.run(name, f"inui-{name}", changes)
        yield section(
            f"Table {2 * k + 1}: variances, {printed.title}", _variances(sweep, printed, share)
        )
        yield section(
            f"Table {2 * k + 2}: samples, {printed.title}", *_samples(sweep, printed, share)
        )
        figure = f"figure-{k + 1}"
        with bench.figure(
            figure, 2, 1, figsize=(8, 4.6), sharex=True, height_ratios=(2.4, 1)
        ) as axes:
            md.plot.sweep(sweep, axes)
        yield section(
            f"Figure {k + 1}: every estimator, {printed.title}",
            bench.picture(figure, "The estimators in order of variance"),
            *_claims(sweep, printed),
        )


def _variances(sweep: xr.Dataset, printed: _Printed, share: float) -> str:
    names = [_BEST, _WIDEST, "all (MLMC)", "standard MC"]
    subsets = sweep["variance"].sel(estimator=[_BEST, _WIDEST, _FULL])
    ours = [share * float(one) for one in (*subsets, sweep["standard_mc_variance"])]
    return table(
        ["levels", "printed", "ours", "difference"],
        (
            [name, scientific(theirs), scientific(own), f"{own / theirs - 1:+.1%}"]
            for name, theirs, own in zip(names, printed.variances, ours, strict=True)
        ),
    )


def _samples(sweep: xr.Dataset, printed: _Printed, share: float) -> tuple[str, str]:
    rows, misprints = [], []
    for subset, counts in printed.samples.items():
        theirs = dict(zip(map(int, subset.split(",")), counts, strict=True))
        ours = sweep["samples"].sel(estimator=subset) / share
        name = "all" if subset == _FULL else subset
        for whose, samples in (("printed", theirs), ("ours", ours.to_series())):
            cells = (scientific(samples[k], 2) if k in theirs else "" for k in range(9))
            rows.append([f"{name} {whose}", *cells])
        misprints += [
            f"The printed {scientific(count, 2)} on level {level} of {name} is a misprint: at "
            f"{2**level} steps a path it would cost {count * 2**level / _BUDGET:.1f} budgets."
            for level, count in theirs.items()
            if count * 2**level > _BUDGET
        ]
    return table(["samples on level", *map(str, range(9))], rows), notes(*misprints)


def _claims(sweep: xr.Dataset, printed: _Printed) -> tuple[str, str]:
    variance, best = sweep["variance"], sweep.sortby("variance").isel(estimator=0)
    full, reduction = variance.sel(estimator=_FULL), 1 - variance / sweep["standard_mc_variance"]
    rows = [
        ["price", printed.price, with_error(best["price"], best["std_error"])],
        ["best levels", _BEST, best["estimator"].item()],
        ["estimators that beat MLMC", "over 110", str(int((variance < full).sum()))],
        [
            "best one's gain on MLMC",
            printed.against_mlmc,
            f"{1 - float(variance.min() / full):.1%}",
        ],
        [
            "gains on standard MC",
            printed.against_standard,
            f"{float(reduction.min()):.1%} to {float(reduction.max()):.1%}",
        ],
    ]
    remarks = []
    if best["estimator"].item() != _BEST:
        excess = float(variance.sel(estimator=_BEST) / variance.min()) - 1
        remarks.append(f"{_BEST} is {excess:.1%} behind here: the winner can change with the seed.")
    if abs(gap := float(sweep["reference"] - best["price"])) > 10 * best["std_error"]:
        remarks.append(
            f"The exact price is {float(sweep['reference']):.5f}. The paper's estimators and these "
            f"take the maximum over 256 steps alone, and so miss it by {gap:.4f}."
        )
    return table(["as the text has it", "printed", "ours"], rows), notes(*remarks)
