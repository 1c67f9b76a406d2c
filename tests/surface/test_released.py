"""What a release made public stays: names, arguments, keys, defaults, flags, variables and JSON.

Each text file here lists what one release added. At a release, record its own with

    python -m tests.surface.test_released > tests/surface/VERSION.txt
"""

import functools
import inspect
import operator
from pathlib import Path

import pytest
import typer

import mlmc_dist as md
from mlmc_dist.cli.app import app
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record
from tests.support import GBM, SMALL_SWEEP, job, solve

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def paid(t, x):
    return {"price": x[-1], "first": x[1]}


def solved(level, inputs):
    return inputs * (1 + 0.5**level)


PAYOFF = {"kind": "payoff", "function": paid, "maturity": 1, "monitoring": 2}
SOLVER = {"kind": "solver", "function": solved, "inputs": 2, "costs": [1, 4]}
BOOK = {"kind": "book", "trades": [{"kind": "forward", "strike": 90, "maturity": 1}]}
CVA = {"kind": "cva", "times": [0.5], "hazard": 0.02, "recovery": 0.4}
JOBS = {
    "price": (job(rmse=0.5, greeks=["delta"]),),
    "outputs": (job(GBM, PAYOFF | {"extra_outputs": ["first"]}, grid={"seed": [1]}, rmse=5),),
    "sweep": ("inui-put", SMALL_SWEEP),
    "bounds": ("american-put", {"method.steps": 4, "method.rmse": 0.5}),
    "vector": (job(SOLVER, None, rmse=0.5),),
    "statistics": (job(rmse=0.5), {"statistics": {"quantiles": [0.5], "rmse": 1}}),
    "book": (job(GBM, BOOK, rmse=1),),
    "cva": (job(GBM, BOOK, rmse=1), {"risk": CVA}),
}


def arguments(function):
    """Those that may be given by position have it before their names."""
    found = enumerate(inspect.signature(function).parameters.values())
    return [x.name if x.kind is x.KEYWORD_ONLY else f"{k}:{x.name}" for k, x in found]


def keys(table):
    """With the default, where there is one that is not None."""
    return [
        name if field.is_required() or field.default is None else f"{name}={field.default}"
        for name, field in table.model_fields.items()
    ]


def paths(value, prefix=""):
    if isinstance(value, dict):
        return [x for key, one in value.items() for x in paths(one, f"{prefix}.{key}")]
    if isinstance(value, list):
        return paths(value[0] if value else None, f"{prefix}[]")
    return [prefix]


@functools.cache
def surface():
    found = {"md": md.__all__, "md.parts": md.parts.__all__}
    for name in [*md.__all__, *(f"parts.{name}" for name in md.parts.__all__)]:
        if inspect.isfunction(one := operator.attrgetter(name)(md)):
            found[f"md.{name}"] = arguments(one)
        elif hasattr(one, "model_fields"):
            found[f"md.{name}"] = keys(one)
    found |= {f"md.plot.{name}": arguments(getattr(md.plot, name)) for name in md.plot.__all__}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"mlmc-dist {name}"] = [flag for one in command.params for flag in one.opts]
    for name, source in JOBS.items():
        data = solve(*source)
        variables = [f"{key}({','.join(x.dims)})" for key, x in data.variables.items()]
        found[f"dataset of {name}"] = [*variables, *(f"@{key}" for key in data.attrs)]
        found[f"JSON of {name}"] = paths(record(data))
        columns = csv_table(data).splitlines()[0].split(",")
        found[f"CSV of {name}"] = [f"{k}:{column}" for k, column in enumerate(columns)]
    return found


def recorded(path):
    lines = (line.split(": ") for line in path.read_text(encoding="utf-8").splitlines())
    return {(topic, word) for topic, words in lines for word in words.split()}


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_nothing_of_a_release_is_gone(path):
    present = {(topic, word) for topic, words in surface().items() for word in words}
    assert recorded(path)
    assert sorted(recorded(path) - present) == []


if __name__ == "__main__":
    known = set().union(*map(recorded, RELEASES))
    for topic, words in surface().items():
        if added := [word for word in words if (topic, word) not in known]:
            print(f"{topic}: {' '.join(added)}")
