"""A user's contract, against formulas, wherever a contract of ours may stand."""

import datetime
import math

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from mlmc_dist import parts
from tests.parts.documented import GAP, cell, gap_price, source
from tests.support import CALL, GBM, assert_price, job, solve

TWO = {**GBM, "spot": [100, 90], "names": ["A", "B"]}


def assert_greek(result, name, exact, max_error):
    found = result.sel(greek=name)
    assert abs(found["greek_value"] - exact) < 4 * found["greek_std_error"] < 4 * max_error


def test_the_manuals_gap_has_its_price_and_its_delta_on_one_exact_level(gap):
    result = solve(job(GBM, gap, kind="auto", rmse=0.005, greeks=["delta"]))
    assert_price(result, gap_price(), 0.005)
    assert result["level"].values.tolist() == [0]
    assert_greek(result, "delta", (gap_price(spot=100.01) - gap_price(spot=99.99)) / 0.02, 0.005)


@pytest.mark.parametrize("kind", ["mlmc", "mlqmc", "mc"])
def test_its_kind_works_in_a_dict_under_each_method(gap, kind):
    assert_price(solve(job(GBM, GAP, kind=kind, rmse=0.1)), gap_price(), 0.1)


def test_a_grid_varies_its_keys(gap):
    result = solve(job(GBM, gap, rmse=0.1) | {"grid": {"contract.trigger": [105, 130]}})
    for k, trigger in enumerate([105, 130]):
        assert_price(result.isel({result["price"].dims[0]: k}), gap_price(trigger), 0.1)


def test_a_book_holds_it_as_an_object_as_a_table_and_in_a_file(gap, tmp_path):
    (file := tmp_path / "book.csv").write_text(
        "kind,asset,quantity,strike,trigger,maturity\ngap,A,2,100,115,1\ngap,B,-1,100,115,1\n"
    )
    tables = [{**GAP, "asset": "A", "quantity": 2}, {**GAP, "asset": "B", "quantity": -1}]
    objects = [{"contract": gap, "asset": x["asset"], "quantity": x["quantity"]} for x in tables]
    books = ({"kind": "book", "trades": trades} for trades in (tables, objects, str(file)))
    first, *others = (solve(job(TWO, book, rmse=0.2)) for book in books)
    assert_price(first, 2 * gap_price() - gap_price(spot=90), 0.2)
    assert all(other["price"] == first["price"] for other in others)


def test_it_has_statistics(gap):
    statistics = {"quantiles": [0.9], "rmse": 0.2}
    result = solve({"model": GBM, "contract": gap, "statistics": statistics})
    exact = math.exp(-0.05) * (100 * math.exp(0.03 + 0.2 * norm.ppf(0.9)) - 100)
    assert abs(result["statistic_value"].item() - exact) < 4 * 0.2


def test_dates_in_its_keys_reach_its_methods_as_years():
    class ForwardStart(parts.Contract):
        kind: str = "forward-start"
        start: parts.Time

        def observations(self):
            return [self.start, self.maturity]

        def payoff(self, t, x):
            return np.maximum(x[1] - x[0], 0)

        def declare(self):
            return parts.kinked(20)

    contract = ForwardStart(start="2027-01-01", maturity=datetime.date(2028, 1, 1))
    result = solve(job(GBM, contract, rmse=0.05, greeks=["delta"]) | {"as_of": "2026-01-01"})
    assert_price(result, gap_price(100), 0.05)
    assert_greek(result, "delta", gap_price(100) / 100, 0.002)


def test_it_may_pay_on_each_date_and_have_other_outputs():
    class Coupons(parts.Contract):
        kind: str = "coupons"
        dates: parts.Times
        payments = True
        extra_outputs = ("last",)

        def observations(self):
            return self.dates

        def payoff(self, t, x):
            return {"price": x, "last": x[-1]}

    result = solve(job(GBM, Coupons(dates=[0.25, 0.5, 1], maturity=1), rmse=0.3))
    assert_price(result, 300, 0.3)
    assert abs(result["output_value"].item() - 100) < 4 * result["output_std_error"].item() < 2


def test_it_may_be_written_on_two_assets():
    class Swap(parts.Contract):
        kind: str = "swap"
        assets = 2

        def payoff(self, t, x):
            return np.maximum(x[0, -1] - x[1, -1], 0)

    d = math.log(100 / 90) / (deviation := 0.2 * math.sqrt(2)) + deviation / 2
    margrabe = 100 * norm.cdf(d) - 90 * norm.cdf(d - deviation)
    assert_price(solve(job(TWO, Swap(maturity=1), rmse=0.1)), margrabe, 0.1)
    with pytest.raises(md.JobError, match="written on 2 asset"):
        solve(job(GBM, Swap(maturity=1), rmse=0.1))


def test_it_may_look_at_all_times():
    class Average(parts.Contract):
        kind: str = "average"

        def observations(self):
            return None

        def payoff(self, t, x):
            return np.trapezoid(x, t, axis=0)

    assert_price(solve(job(GBM, Average(maturity=1), rmse=0.1)), 2000 * -math.expm1(-0.05), 0.1)


def test_a_subclass_that_pays_otherwise_loses_its_greeks(gap):
    class Doubled(type(gap)):
        def payoff(self, t, x):
            return 2 * super().payoff(t, x)

    doubled = Doubled(**GAP)
    result = solve(job(GBM, doubled, rmse=0.2) | {"grid": {"contract.trigger": [110]}})
    assert_price(result.squeeze(), 2 * gap_price(110), 0.2)
    with pytest.raises(md.JobError, match="greeks"):
        solve(job(GBM, doubled, rmse=0.2, greeks=["delta"]))


def test_a_cell_that_is_run_again_replaces_the_kind_and_leaves_old_objects_alone(gap):
    cell(source("Gap").replace("return np.where", "return 2 * np.where"))
    grid = {"grid": {"contract.trigger": [115]}}
    old, new = (solve(job(GBM, one, rmse=0.1) | grid).squeeze() for one in (gap, GAP))
    assert_price(old, gap_price(), 0.1)
    assert_price(new, 2 * gap_price(), 0.1)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"gap"', '"european"', r"that of md\.European"),
        ('    kind: str = "gap"\n', "", "Gap has no kind"),
        ("    strike: float", "    strike: float\n    Cap: float = 1", "Call it cap"),
        ("    strike: float", "    strike: float\n    quantity: float = 1", "a book's trades"),
        ("    strike: float", "    strike: float\n    tags: set = {1}", "a store cannot hold"),
        ("    strike: float", "    strike: float\n    cap: float", r"contract\.cap is missing"),
        ("    strike: float", "    strike: list", r"contract\.strike is 100, .* valid list"),
        ("return parts.jumping", "return dict", r"Gap\.declare\(\) returned"),
        ("return parts.jumping(scale=", "return parts.jumping(scale=-99 + ", "declared scale"),
        ("    def d", "    def observations(self): return [2]\n    def d", r"observations\(\) ret"),
        ("    def d", "    extra_outputs = 3\n    def d", r"Gap\.extra_outputs is 3"),
    ],
)
def test_a_slip_in_the_class_is_explained(old, new, complaint):
    code, keys = source("Gap").replace(old, new), {"strike": 100, "trigger": 115, "maturity": 1}
    with pytest.raises(md.JobError, match=complaint):
        md.Job(**job(GBM, cell(code)(**keys), rmse=1))


def test_a_misspelt_kind_is_matched_with_the_users_too(gap):
    with pytest.raises(md.JobError, match=r"Did you mean .?gap"):
        md.Job(**job(GBM, {**GAP, "kind": "gapp"}, rmse=1))


def test_a_subclass_of_ours_may_state_its_parents_kind_again():
    class Desk(md.European):
        kind: str = "european"

    assert Desk(**CALL).kind == "european"
    assert type(md.Job(**job(GBM, CALL, rmse=1)).contract) is md.European
