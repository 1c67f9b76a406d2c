import pytest

import mlmc_dist as md
from tests.support import job, solve

METHODS = [
    *({"kind": kind, "rmse": 0.02} for kind in ("auto", "mlmc", "mc", "unbiased")),
    {"rmse": 0.02, "levels": [0, 2, 3]},
    {"budget": 1e5, "finest_level": 3, "levels": "best"},
    {"kind": "sweep", "budget": 1e5, "finest_level": 3, "pilot": 100},
    {"kind": "convergence", "samples": 2000, "finest_level": 3},
]


def sampler(fault, output="price"):
    def sample(fine, coarse, samples, rng):
        z = rng.standard_normal(samples)

        def on(level, shift=0.0):
            values = dict.fromkeys(("price", "other"), z * (1 + 0.25**level) + 0.25**level)
            return values | {output: values[output] + shift}

        return on(fine), None if coarse is None else on(coarse, fault * (coarse == 0))

    return md.Levels(sample=sample, extra_outputs=["other"])


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_levels_that_do_not_telescope_get_one_warning_under_every_method(method):
    faulty, sound = (solve(job(sampler(fault), None, **method)) for fault in (0.5, 0))
    assert faulty.attrs["warnings"].count("does not telescope") == 1
    assert "Level 0" in faulty.attrs["warnings"]
    assert "telescope" not in sound.attrs["warnings"]


def test_it_names_the_output_and_the_point_and_python_shows_it(client):
    grid = {"model.sample": [sampler(fault, "other").sample for fault in (0, 0.5)]}
    with pytest.warns(RuntimeWarning, match="of other as a fine level"):
        result = md.run(job(sampler(0), None, rmse=0.05, grid=grid), client=client)
    assert [bool(text) for text in result["warnings"].values] == [False, True]


def test_rare_events_raise_no_false_alarm():
    def sample(fine, coarse, samples, rng):
        u = rng.random(samples)
        return tuple(None if k is None else u < 0.001 * (1 + 0.5**k) for k in (fine, coarse))

    grid = {"seed": list(range(50))}
    result = solve(job(md.Levels(sample=sample, scale=1), None, rmse=3e-4, grid=grid))
    assert "telescope" not in result.attrs["warnings"]
