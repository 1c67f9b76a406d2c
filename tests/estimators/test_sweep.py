import numpy as np
import pytest
from scipy import stats

from mlmc_dist.estimators.allocation import for_budget, for_variance
from mlmc_dist.estimators.budget import subsets
from tests.support import REFERENCE, SMALL_SWEEP, reference_job, solve

BEST, FEWEST, ALL = "0,3,5,8", "0,8", "0,1,2,3,4,5,6,7,8"
# Inui's Tables 1 to 4, with 7.4e6 for his misprinted 7.4e7.
PAPER = {
    "inui-put": {
        BEST: (6.83e-10, [9.8e7, 7.4e6, 1.2e6, 2.3e5]),
        FEWEST: (2.10e-9, [5.7e7, 7.8e5]),
        ALL: (8.53e-10, [8.8e7, 1.2e7, 5.7e6, 2.7e6, 1.3e6, 6.3e5, 3.1e5, 1.5e5, 7.7e4]),
        "standard": 1.88e-8,
    },
    "inui-lookback": {
        BEST: (4.33e-9, [3.9e7, 9.5e6, 1.8e6, 3.3e5]),
        FEWEST: (1.77e-8, [1.9e7, 9.2e5]),
        ALL: (6.02e-9, [3.3e7, 1.2e7, 6.6e6, 3.5e6, 1.8e6, 9e5, 4.6e5, 2.3e5, 1.1e5]),
        "standard": 2.32e-8,
    },
}


def test_the_subsets_keep_both_ends():
    assert subsets(1, 4) == [(1, 4), (1, 2, 4), (1, 3, 4), (1, 2, 3, 4)]
    assert (len(set(subsets(0, 8))), subsets(3, 3)) == (128, [(3,)])


def test_allocations_are_those_of_equations_7_and_8():
    assert for_budget([9, 1], [1, 4], 1000) == [600, 100]
    assert for_variance([9, 1], [1, 4], 0.025) == pytest.approx([600, 100])


@pytest.mark.parametrize("example", PAPER)
def test_the_papers_tables_from_shared_samples_at_a_quarter_of_the_budget(example):
    result = solve(example, {"method.share_samples": True, "method.budget": 2.56e8 / 4})
    for label in (BEST, FEWEST, ALL):
        variance, samples = PAPER[example][label]
        row = result.sel(estimator=label)
        assert row["variance"] / 4 == pytest.approx(variance, rel=0.02)
        assert 4 * row["samples"].values[row["samples"] > 0] == pytest.approx(samples, rel=0.05)
    assert result["standard_mc_variance"] / 4 == pytest.approx(PAPER[example]["standard"], rel=0.02)
    assert (result["variance"] < result["variance"].sel(estimator=ALL)).sum() > 105
    assert result["correlated"]
    assert "correlated" in result.attrs["warnings"]


def test_estimators_are_independent_and_their_errors_are_true():
    result = solve("inui-put", {"method.budget": 1e6, "method.pilot": 1000})
    weights = 1 / result["variance"]
    pooled = (weights * result["price"]).sum() / weights.sum()
    scatter = float((weights * (result["price"] - pooled) ** 2).sum())
    assert 1e-4 < stats.chi2.cdf(scatter, 127) < 1 - 1e-4
    assert abs(pooled - REFERENCE["put"]["price"]) < 4 * weights.sum() ** -0.5 + 3e-5
    assert len(np.unique(result["level_mean"].sel(level=0))) == 128
    assert not result["correlated"]
    assert not result.attrs["warnings"]


@pytest.mark.parametrize("share", [False, True])
@pytest.mark.parametrize("refinement", [2, 3])
def test_each_estimator_spends_the_budget(share, refinement):
    changes = {"method.share_samples": share, "method.refinement": refinement}
    result = solve("inui-put", SMALL_SWEEP | changes)
    costs = (result["samples"] * refinement ** result["level"]).sum("level")
    assert ((costs >= 2e5) & (costs < 2e5 + 2 * refinement**4)).all()
    np.testing.assert_allclose(
        result["variance"], (result["level_variance"] / result["samples"]).sum("level")
    )
    assert result["standard_mc_samples"] == 2e5 // refinement**4


def test_the_cost_counts_pilots_and_standard_monte_carlo():
    result = solve("inui-put", SMALL_SWEEP)
    steps = (result["samples"] + 1000 * (result["samples"] > 0)) * 2 ** result["level"]
    assert result["cost"] == steps.sum() + 2e5


def test_a_sweep_that_sees_only_zeros_does_not_claim_zero_error():
    job = reference_job("far-strike", kind="sweep", budget=1000, pilot=100, finest_level=2)
    result = solve(job, {"contract.strike": 1000})
    assert (result["price"] == 0).all()
    assert (result["std_error"] > 0).all()
    assert result["standard_mc_variance"] > 0


def test_a_sweep_of_a_certain_payoff_has_no_error():
    result = solve("inui-put", SMALL_SWEEP | {"model.volatility": 0, "contract.right": "call"})
    assert (result["std_error"] == 0).all()
    np.testing.assert_allclose(result["price"], ((1 + 0.03 / 16) ** 16 - 1) * np.exp(-0.03))
