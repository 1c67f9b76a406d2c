"""Users' SDEs, payoffs and level samplers."""

import math

import numpy as np
import pytest
from scipy import stats

import mlmc_dist as md
from mlmc_dist.core.terms import Term
from tests.support import CALL, GBM, REFERENCE, assert_price, assert_same_mean, job, sample, solve


def volatility(x):
    """Numba cannot call a plain Python helper, so an SDE that uses this runs in NumPy."""
    return 0.2 * x


COMPILED = md.SDE(spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x)
IN_NUMPY = md.SDE(**{**COMPILED.table(), "diffusion": lambda t, x: volatility(x)})
HESTON = md.SDE(
    spot=[100, 0.04],
    assets=1,
    rate=0.05,
    drift=lambda t, x: [0.05 * x[0], 5 * (0.04 - x[1])],
    diffusion=lambda t, x: np.sqrt(np.maximum(x[1], 0)) * np.array([x[0], 0.25 + 0 * x[1]]),
    correlation=[[1, -0.5], [-0.5, 1]],
)
PAIR = md.SDE(
    spot=[100, 95],
    factors=2,
    rate=0.05,
    drift=lambda t, x: 0.05 * x,
    diffusion=lambda t, x: [[0.2 * x[0], 0], [0.15 * x[1], 0.3 * math.sqrt(0.75) * x[1]]],
)
STEEP = md.SDE(initial=lambda z: z, drift=lambda t, x: -(x**5), diffusion=lambda t, x: 0)
SQUARE = md.Payoff(function=lambda t, x: x[-1] ** 2, maturity=1, monitoring=1)


def midpoint_rule(fine, coarse, samples, rng):
    """∫ exp(Z x) dx over [0, 1], on 2^level cells."""
    z = rng.standard_normal((samples, 1))

    def on(level):
        area = np.exp(z * (np.arange(2**level) + 0.5) / 2**level).mean(axis=1)
        return {"price": area, "square": z[:, 0] ** 2}

    return on(fine), None if coarse is None else on(coarse)


INTEGRAL = md.Levels(sample=midpoint_rule, extra_outputs=["square"])
EXACT_INTEGRAL = sum(0.5**k / math.factorial(k) / (2 * k + 1) for k in range(20))


def test_only_functions_that_numba_cannot_take_are_interpreted():
    assert (COMPILED.is_interpreted(), IN_NUMPY.is_interpreted()) == (False, True)


@pytest.mark.parametrize("name", ["call", "digital", "asian-call", "lookback-call", "up-in-call"])
def test_an_own_gbm_prices_the_built_in_contracts(name):
    contract = REFERENCE[name]["contract"]
    assert_price(solve(job(COMPILED, contract, rmse=0.03)), REFERENCE[name]["price"], 0.03)
    # A batch of one tile has the same noise, whether it is compiled or in NumPy.
    compiled, in_numpy = (sample(x, contract, Term(4, 2), 64) for x in (COMPILED, IN_NUMPY))
    assert in_numpy.fine.mean == pytest.approx(compiled.fine.mean, rel=1e-6)
    assert in_numpy.coarse.mean == pytest.approx(compiled.coarse.mean, rel=1e-6)


@pytest.mark.parametrize("model", [COMPILED, IN_NUMPY], ids=["compiled", "numpy"])
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_its_schemes_have_the_built_in_variances(model, scheme):
    own, built_in = (sample(m, CALL, Term(4, 3), 10**5, scheme=scheme) for m in (model, GBM))
    assert own.correction.variance == pytest.approx(built_in.correction.variance, rel=0.08)


@pytest.mark.parametrize(("model", "name"), [(HESTON, "heston-call"), (PAIR, "margrabe")])
def test_systems_with_diagonal_and_general_noise(model, name):
    contract = REFERENCE[name]["contract"]
    assert_price(
        solve(job(model, contract, rmse=0.05, coarsest_level=3)), REFERENCE[name]["price"], 0.05
    )
    coarser, finer = (sample(model, contract, Term(k, k - 1), 20_000).correction for k in (4, 6))
    assert math.log2(coarser.variance / finer.variance) / 2 > 1.45


def test_a_bridge_under_general_noise_telescopes():
    contract = {**REFERENCE["lookback-call"]["contract"], "underlying": "min"}
    alone = sample(PAIR, contract, Term(0), 200_000).fine
    assert_same_mean(alone, sample(PAIR, contract, Term(2, 0), 200_000).coarse, 0.05)


def test_constant_elasticity_of_variance_matches_schroders_formula():
    model = md.SDE(spot=100, drift=lambda t, x: 0, diffusion=lambda t, x: 2 * np.sqrt(max(x, 0)))
    exact = 100 * stats.ncx2.sf(110, 4, 100) - 110 * stats.ncx2.cdf(100, 2, 110)
    assert_price(solve(job(model, {**CALL, "strike": 110}, rmse=0.01)), exact, 0.01)


def test_a_volatility_that_depends_on_time():
    model = md.SDE(**{**COMPILED.table(), "diffusion": lambda t, x: math.sqrt(0.02 + 0.04 * t) * x})
    assert_price(solve(job(model, rmse=0.02)), REFERENCE["call"]["price"], 0.02)


def test_highams_steep_drift_converges_when_tamed():
    assert_price(solve(job(STEEP, SQUARE, scheme="tamed", rmse=0.001)), 0.288009, 0.001)


def test_and_fails_clearly_with_plain_euler_from_one_step():
    with pytest.raises(md.SamplingError, match=r"not finite.* level \d.*batch.*tamed"):
        solve(job(STEEP, SQUARE, scheme="euler", coarsest_level=0, rmse=0.001))


@pytest.mark.parametrize("model", [GBM, REFERENCE["heston-call"]["model"] | {"xi": 0}, COMPILED])
def test_an_own_payoff_sees_its_dates_and_may_have_several_outputs(model):
    def payoff(t, x):
        np.testing.assert_allclose(t, np.arange(13) / 12)
        return {"price": np.maximum(np.exp(np.log(x[1:]).mean(axis=0)) - 100, 0), "last": x[-1]}

    contract = md.Payoff(function=payoff, maturity=1, monitoring=12, extra_outputs=["last"])
    result = solve(job(model, contract, rmse=0.03))
    assert_price(result, REFERENCE["asian-geometric-monthly"]["price"], 0.03)
    last = result.sel(output="last")
    assert abs(last["output_value"] - 100) < 4 * last["output_std_error"] < 0.4


def test_an_own_payoff_on_two_assets():
    contract = md.Payoff(function=lambda t, x: np.maximum(x[0, -1] - x[1, -1], 0), maturity=1)
    result = solve(job(REFERENCE["margrabe"]["model"], contract, rmse=0.05))
    assert_price(result, REFERENCE["margrabe"]["price"], 0.05)


@pytest.mark.parametrize("method", [{"kind": "mlmc"}, {"kind": "mc"}, {"kind": "auto"}], ids=str)
def test_a_level_sampler_reaches_an_accuracy(method):
    result = solve(job(INTEGRAL, None, rmse=0.002, **method))
    assert_price(result, EXACT_INTEGRAL, 0.002)
    assert abs(result["output_value"].item() - 1) < 4 * result["output_std_error"].item() < 0.03


def test_a_level_sampler_has_its_rates_measured_and_its_subsets_swept():
    rates = solve(job(INTEGRAL, None, kind="convergence", finest_level=5, samples=20_000))
    assert (rates["alpha"], rates["beta"]) == (
        pytest.approx(2, abs=0.15),
        pytest.approx(4, abs=0.5),
    )
    sweep = solve(job(INTEGRAL, None, kind="sweep", finest_level=4, budget=1e5, pilot=1000))
    assert (abs(sweep["price"] - EXACT_INTEGRAL) < 4 * sweep["std_error"] + 1e-3).all()


def test_samples_that_are_all_zero_are_never_a_certain_zero():
    never = {"function": lambda t, x: x[-1] > 1e6, "maturity": 1, "monitoring": 1}
    unknown = solve(job(GBM, md.Payoff(**never), rmse=0.01))
    assert unknown.attrs["status"] == "unresolved"
    assert "scale" in unknown.attrs["warnings"]
    assert math.isnan(unknown["std_error"])
    scaled = solve(job(GBM, md.Payoff(**never, scale=1), rmse=0.01))
    assert (scaled.attrs["status"], scaled["price"]) == ("converged", 0)
    assert scaled["std_error"] > 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, x: x, r"contract.function returned shape \(\d+, \d+\)"),
        (lambda t, x: x.max(), "returned one number"),
        (lambda t, x: None, "returned NoneType"),
        (lambda t, x: {"value": x[-1]}, "extra_outputs"),
        (lambda t, x: 1 / 0, r"level \d.*ZeroDivisionError"),
        (lambda t, x: np.log(x[-1] - 100), "not finite"),
    ],
)
def test_a_faulty_payoff_is_named(function, message):
    with pytest.raises(md.SamplingError, match=message):
        solve(job(GBM, md.Payoff(function=function, maturity=1), rmse=1))


def test_a_path_that_is_not_finite_is_not_hidden_by_a_payoff():
    model = md.SDE(spot=1, drift=lambda t, x: 0, diffusion=lambda t, x: np.sqrt(x))
    for contract in [CALL | {"kind": kind, "strike": 1} for kind in ("digital", "lookback")]:
        with pytest.raises(md.SamplingError, match="not finite"):
            solve(job(model, contract, scheme="euler", rmse=0.01))
