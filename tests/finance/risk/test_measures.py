"""CVA and the loss as jobs, against quadrature and closed forms."""

import math

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import mlmc_dist as md
from benchmarks import risk_cases as cases
from benchmarks.risk_cases import BOOK, CVA, LOSS, MODEL, RATE, SIGMA, black
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record, summary
from tests.support import assert_price, solve

CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
HESTON = md.Heston(spot=100, rate=0, v0=0.04, kappa=2, theta=0.05, xi=0.3, rho=-0.6)
either_way = pytest.mark.parametrize("formulas", [True, False])


def job(risk, contract=BOOK, model=MODEL, **method):
    return {"model": model, "contract": contract, "risk": risk, "method": method or {"rmse": 1}}


def book(*trades):
    return {"kind": "book", "trades": trades}


def tails(contract, rmse, model=MODEL, **keys):
    statistics = {"quantiles": [0.99], "shortfalls": [0.9], "rmse": rmse}
    return {"model": model, "contract": contract, "risk": LOSS | keys, "statistics": statistics}


def assert_statistics(result, exact, max_error):
    assert result["status"] == "converged"
    assert result["statistic_rmse"].max() <= 1.001 * max_error
    assert (abs(result["statistic_value"] - exact) <= 4 * result["statistic_rmse"]).all()


def assert_exposures(result, exact, max_error):
    assert result["exposure_rmse"].max() <= max_error
    assert (abs(result["exposure"] - exact) <= 4 * result["exposure_rmse"] + 1e-9).all()


@either_way
def test_a_long_and_short_book_has_the_cva_of_quadrature(formulas):
    result = solve(job(CVA | {"formulas": formulas}, rmse=0.002, output_rmse=0.04))
    assert_price(result, cases.cva(), 0.002)
    assert_exposures(result, cases.exposures(), 0.04)


@either_way
def test_it_has_the_mean_loss_of_quadrature(formulas):
    assert_price(solve(job(LOSS | {"formulas": formulas}, rmse=0.03)), cases.mean_loss(), 0.03)


@either_way
def test_a_forward_on_curves_has_the_exposure_of_a_call(formulas):
    curves = {
        "rate": {"times": [0.5, 2], "values": [0.02, 0.05]},
        "volatility": {"times": [0.5, 2], "values": [0.3, 0.2]},
        "dividend": 0.01,
    }
    risk = CVA | {"times": [0, 0.5, 2, 3], "formulas": formulas}
    forward = {"kind": "forward", "strike": 100, "maturity": 2}
    result = solve(job(risk, forward, MODEL | curves, rmse=1, output_rmse=0.1))
    mean, discount = 100 * math.exp(0.08), math.exp(-0.1)
    exact = discount * np.array([mean - 100, black(mean, 100, 0.045), 0, 0])
    assert_exposures(result, exact, 0.1)
    assert result["exposure_rmse"].values[2:].tolist() == [0, 0]


def test_formulas_alone_need_no_inner_path():
    digital = CALL | {"kind": "digital", "pays": "asset", "maturity": 0.6}
    result = solve(job(CVA, book(CALL, digital), rmse=1, output_rmse=0.3))
    assert (result.sizes["level"], float(result["bias"])) == (1, 0)
    call = math.exp(-RATE) * black(100 * math.exp(RATE), 100, SIGMA**2)
    asset = solve(job(None, digital))["reference"].item()
    assert_exposures(result, [call + asset, call + asset, call], 0.3)


def test_a_payment_at_the_time_is_not_in_the_value():
    coupons = md.Payoff(
        function=lambda t, x: 1 + 0 * x[1:], maturity=1, monitoring=4, payments=True, scale=0
    )
    exact = [np.exp(-RATE * np.array(x)).sum() for x in ([0.5, 0.75, 1], [0.75, 1], [0.75, 1])]
    assert_exposures(solve(job(CVA, coupons)), exact, 0)


@either_way
@pytest.mark.parametrize("horizon", [0.25, 1, 3])
def test_each_asset_drifts_until_the_horizon_or_its_maturity(horizon, formulas):
    model = MODEL | {"spot": [100, 50], "dividend": 0.02, "correlation": [[1, 0.9], [0.9, 1]]}
    forward = {"kind": "forward", "strike": 70, "maturity": 1}
    trades = book(forward | {"asset": "1"}, forward | {"asset": "2", "quantity": -2})
    risk = {"kind": "loss", "horizon": horizon, "drift": [0.3, -0.1], "formulas": formulas}
    gains = np.expm1((np.array([0.3, -0.1]) - (RATE - 0.02)) * min(horizon, 1))
    exact = -100 * math.exp(-0.02) * (gains[0] - gains[1])
    assert_price(solve(job(risk, trades, model, rmse=0.05)), exact, 0.05)


def test_an_exposure_under_heston_is_a_fourier_price():
    exact = solve(job(None, CALL | {"maturity": 0.5}, HESTON))["reference"].item()
    forward = {"kind": "forward", "strike": 100, "maturity": 1}
    result = solve(job(CVA | {"times": [0.5]}, forward, HESTON, rmse=1, output_rmse=0.1))
    assert_exposures(result, [exact], 0.1)


def test_a_rare_inner_outcome_does_not_hide_the_bias():
    """Few inner paths see the cash alone, and not the far digital that it was received for."""
    far = CALL | {"kind": "digital", "strike": 210, "cash": 1000, "quantity": -1}
    trades = book(far, CALL | {"kind": "digital", "strike": 0})
    risk = CVA | {"times": [0.01]}
    exact = solve(job(risk, trades, rmse=1, output_rmse=0.01))["exposure"].item()
    result = solve(job(risk | {"formulas": False}, trades, rmse=1, output_rmse=0.1))
    assert exact < 0.1
    assert_exposures(result, [exact], 0.1)


def far_digital(statistic, rmse, *others, **keys):
    """It pays on one path in 10,000."""
    far = CALL | {"kind": "digital", "strike": 210, "cash": 10_000, "quantity": -1}
    model = {"kind": "gbm", "spot": 100, "rate": 0.03, "volatility": 0.2}
    source = job(LOSS | {"horizon": 0.04} | keys, book(far, *others), model)
    return solve(source | {"method": None, "statistics": statistic | {"rmse": rmse}})


@pytest.mark.parametrize(
    ("statistic", "rmse", "others"),
    [
        ({"quantiles": [0.95]}, 0.3, []),
        ({"exceedances": [0.5]}, 0.02, []),
        ({"shortfalls": [0.95]}, 2, [CALL | {"quantity": -1}]),
    ],
    ids=["quantile", "exceedance", "shortfall"],
)
def test_nor_does_it_in_a_loss(statistic, rmse, others):
    exact = far_digital(statistic, rmse / 10, *others)["statistic_value"]
    result = far_digital(statistic, rmse, *others, formulas=False)
    assert result["status"] == "biased"
    assert "Raise inner_samples to about" in result.attrs["warnings"]
    assert rmse < abs(result["statistic_value"] - exact) < 2 * result["statistic_rmse"]


def test_and_more_inner_samples_resolve_it():
    quantile = {"quantiles": [0.95]}
    exact = far_digital(quantile, 0.03)["statistic_value"]
    assert_statistics(far_digital(quantile, 1, formulas=False, inner_samples=150), exact, 1)


def test_a_hazard_curve_and_dates_weigh_the_exposures():
    hazard = {"times": ["2027-01-01", "2028-01-01"], "values": ["2%", "5%"]}
    risk = md.CVA(times=["2027-01-01", "2027-07-02"], hazard=hazard, recovery="25%")
    result = solve(job(risk, CALL | {"maturity": 3}, rmse=0.01) | {"as_of": "2026-01-01"})
    survival = np.exp([0, -0.02, -0.02 - 0.08 * 182 / 365])
    assert result["time"].values.tolist() == [1, 547 / 365]
    assert result["price"] == pytest.approx(-0.75 * np.diff(survival) @ result["exposure"].values)


def test_the_currency_scales_the_answer_and_not_the_cost():
    def scaled(unit):
        trades = [trade | {"quantity": unit * trade["quantity"]} for trade in BOOK["trades"]]
        return solve(job(CVA, book(*trades), rmse=0.01 * unit))

    one, many = scaled(1), scaled(1024)
    assert many["cost"] == one["cost"]
    assert many["price"].item() == pytest.approx(1024 * one["price"].item())


_KNOCKS = [CALL | {"kind": "barrier", "barrier": 90, "knock": x} for x in ("down-in", "down-out")]
_PARITY = [CALL | {"right": "put"}, {"kind": "forward", "strike": 100, "maturity": 1}]


@pytest.mark.parametrize(
    ("hedges", "model", "formulas"),
    [
        (_KNOCKS, MODEL, True),
        (_KNOCKS, HESTON, True),
        (_PARITY, MODEL, False),
        (_PARITY, MODEL, True),
        ([CALL], MODEL, True),
    ],
)
def test_a_perfect_hedge_has_no_value_at_risk(hedges, model, formulas):
    hedged = book(CALL | {"quantity": -1}, *hedges)
    result = solve(tails(hedged, 1, model, formulas=formulas))
    assert result["status"] == "converged"
    assert result["statistic_value"].values == pytest.approx(0, abs=1e-20)


def test_a_nearly_perfect_hedge_has_the_risk_of_what_is_left():
    result = solve(tails(book(CALL | {"quantity": -0.98}, *_KNOCKS), 0.1))
    left = solve(tails(CALL, 0.05))["statistic_value"].values
    assert_statistics(result, 0.02 * left, 0.1)


def test_the_value_at_risk_of_a_knock_out_is_its_price():
    """It is knocked out in half of the scenarios. Inner noise smears that atom of the loss."""
    price = solve(job(None, _KNOCKS[1]))["reference"].item()
    assert_statistics(solve(tails(_KNOCKS[1], 1.5)), price, 1.5)


@pytest.mark.parametrize("certain", [{"hazard": 0}, {"recovery": 1}])
def test_exposures_are_sampled_where_nothing_can_be_lost(certain):
    result = solve(job(CVA | certain, rmse=0.01))
    assert (result["price"], result["rmse"], result["status"]) == (0, 0, "converged")
    assert_exposures(result, cases.exposures(), 0.25)


def test_strikes_that_share_a_price_have_the_exposure_of_formulas():
    digital = CALL | {"kind": "digital", "cash": 5, "quantity": -1}
    trades = book(CALL, CALL | {"strike": 110, "quantity": -2}, digital, *_PARITY)
    exact, found = (
        solve(job(CVA | {"times": [0.5], "formulas": x}, trades, output_rmse=rmse))
        for x, rmse in ((True, 0.005), (False, 0.05))
    )
    assert_exposures(found, exact["exposure"].values, 0.05)


@pytest.mark.parametrize(
    ("other", "steps", "status"),
    [
        ({"barrier": 1e4, "knock": "up-out"}, None, "complete"),
        ({"barrier": 1e4, "knock": "up-out"}, 64, "converged"),
        ({"barrier": 2}, None, "converged"),
    ],
)
def test_an_error_below_that_of_the_joint_law_is_not_called_converged(other, steps, status):
    """A maximum and a minimum are joined by a copula, and two minima are one."""
    far = {"kind": "barrier", "cash": 1, "barrier": 1, "knock": "down-out", "maturity": 1}
    risk = CVA | {"times": [0.5], "steps": steps, "inner_samples": 1}
    result = solve(job(risk, book(far, far | other), output_rmse=1e-3))
    assert result["status"] == status
    assert ("Set risk.steps" in result["warnings"].item()) == (status == "complete")


def test_the_exposures_alone_may_have_a_target():
    assert_exposures(solve(job(CVA, output_rmse=0.08)), cases.exposures(), 0.08)


def test_a_warning_names_an_exposure_by_its_time():
    result = solve(job(CVA | {"times": [0.25]}, CALL, rmse=1, output_rmse=1e-4, max_cost=1e5))
    assert "for the exposure at 0.25." in result["warnings"].item()


def test_exposures_are_shown_in_every_form():
    result = solve(job(CVA, CALL, rmse=0.02))
    rows = record(result)["exposures"]
    assert [(x["time"], x["value"], x["rmse"]) for x in rows] == list(
        zip(CVA["times"], result["exposure"].values, result["exposure_rmse"].values, strict=True)
    )
    assert csv_table(result).splitlines()[0] == "time,value,std_error,bias,rmse"
    assert "exposure(0.25)" in summary(result)
    ax = md.plot.exposures(result)
    assert ax.lines[0].get_ydata().tolist() == result["exposure"].values.tolist()
    pyplot.close(ax.figure)


def test_each_point_of_a_grid_is_what_it_would_be_alone():
    risks = [CVA, CVA | {"times": [0.1]}, LOSS]
    points = record(solve(job(None, CALL, rmse=0.1) | {"grid": {"risk": risks}}))["results"]
    for point, risk in zip(points, risks, strict=True):
        alone = record(solve(job(risk, CALL, rmse=0.1)))
        assert (point["price"], point.get("exposures")) == (alone["price"], alone.get("exposures"))


def test_a_store_resumes_to_a_smaller_error(tmp_path, client):
    store, first = tmp_path / "run.zarr", job(CVA, rmse=0.01)
    xr.testing.assert_identical(md.run(first, store, client=client), solve(first))
    assert_price(md.resume(store, set={"method.rmse": 0.003}, client=client), cases.cva(), 0.003)
    with pytest.raises(md.JobError, match=r"risk\.hazard"):
        md.run(job(CVA | {"hazard": 0.1}, rmse=0.01), store, client=client)


_SDE = md.SDE(spot=100, drift=lambda t, x: 0 * x, diffusion=lambda t, x: 0.2 * x)


@pytest.mark.parametrize(
    ("refused", "words"),
    [
        (job(CVA, CALL | {"kind": "american"}), 'contract.kind is "american".*early exercise'),
        (job(CVA, book(CALL, CALL | {"kind": "american", "id": "A"})), 'id "A".*early exercise'),
        (job(CVA, None, cases.KINK), "no contract to measure"),
        (job(CVA, rmse=1, greeks=["delta"]), "risk has no Greeks"),
        (job(CVA, rmse=1, kind="mlqmc"), "nested risk draws its own"),
        (job(CVA, rmse=1, refinement=8), "at most 4"),
        (job(CVA | {"times": 12}), "must be a list"),
        (job(CVA | {"times": [0.5, 0.25]}), "rising order"),
        (job(CVA | {"recovery": 40}), "at most 1"),
        (job(CVA | {"hazard": 2}), "200% a year"),
        (job(CVA | {"hazard": {"times": [1, 2], "values": [0.5, 0.1]}}), "survival rises"),
        (job(LOSS, output_rmse=1), "method.rmse is missing"),
        (job(LOSS | {"horizon": 0}), "nothing can be lost"),
        (job(LOSS | {"horizon": "2027-01-01"}), "no as_of"),
        (job(LOSS | {"drift": [0.1, 0.2]}), "1 asset"),
        (job(LOSS, CALL, _SDE), "its own drift"),
        (job(LOSS | {"times": [1]}), "no such key"),
    ],
)
def test_a_refusal_names_its_cause(refused, words):
    with pytest.raises(md.JobError, match=words):
        md.Job(**refused)
