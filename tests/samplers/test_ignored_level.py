import pytest

import mlmc_dist as md
from tests.samplers.solvers import decaying, serving, solver_job
from tests.support import solve

WARNING = "every correction is exactly 0"


def flat(level, z):
    return z[0]


@pytest.mark.parametrize(
    "method",
    [
        *({"kind": kind, "rmse": 0.3} for kind in ("auto", "mlmc", "mlqmc")),
        {"kind": "convergence", "samples": 20, "finest_level": 2},
    ],
    ids=str,
)
def test_a_solver_that_ignores_its_level_gets_a_warning(method):
    result = solve(
        solver_job(method, function=flat) | {"grid": {"model.function": [flat, decaying]}}
    )
    assert [WARNING in text for text in result["warnings"].values] == [True, False]
    assert "model.function" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({"function": flat, "costs": None}, True),
        ({"function": lambda level, z: z}, True),
        ({"function": lambda level, z: {"value": z[0], "seconds": level}}, True),
        ({"function": flat, "costs": [1]}, False),
        ({"function": lambda level, z: [z[0], decaying(level, z)]}, False),
        ({"function": lambda level, z: decaying(min(level, 1), z)}, False),
    ],
)
def test_it_takes_all_corrections_of_the_whole_value(keys, warns):
    assert (WARNING in solve(solver_job(**keys)).attrs["warnings"]) == warns


def test_statistics_get_the_warning_too():
    job = {"model": solver_job(function=flat)["model"], "statistics": {"variance": True, "rmse": 1}}
    assert WARNING in solve(job).attrs["warnings"]


def test_python_shows_it_and_a_store_keeps_it(client, tmp_path):
    with serving(flat) as (url, _), pytest.warns(RuntimeWarning, match='model.url.*"level"'):
        md.run(solver_job(url=url, name="forward"), tmp_path / "s", client=client)
    assert WARNING in md.open(tmp_path / "s").attrs["warnings"]
