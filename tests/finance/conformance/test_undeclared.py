"""A part that declares nothing is refused or right, and no code guesses from its class."""

import ast
import inspect
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from mlmc_dist.finance.part import Part
from mlmc_dist.job.kinds import CONTRACTS, MODELS
from mlmc_dist.parts.plain import changed
from tests.finance.conformance.trial_parts import GAP, JUMPING, JUMPS, RISING
from tests.support import CALL, GBM, assert_price, job, solve

BERMUDAN = {**CALL, "kind": "bermudan", "right": "put", "dates": 4}


def test_a_gap_option_has_its_price_and_no_greeks():
    d = (math.log(100 / 115) + 0.07) / 0.2
    result = solve(job(GBM, GAP, kind="auto", rmse=0.02))
    assert_price(result, 100 * (norm.cdf(d) - math.exp(-0.05) * norm.cdf(d - 0.2)), 0.02)
    assert np.isnan(result["reference"])
    with pytest.raises(md.JobError, match="does not declare how smooth"):
        solve(job(GBM, GAP, rmse=0.02, greeks=["delta"]))


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
def test_a_volatility_that_rises_gives_the_right_asian(kind):
    t = (np.arange(10_000) + 0.5) / 10_000
    squares = (0.2 * (0.5 + t**2)) ** 2
    mean, deviation = (
        np.mean((0.05 - squares / 2) * (1 - t)),
        np.mean(squares * (1 - t) ** 2) ** 0.5,
    )
    d = mean / deviation
    exact = math.exp(mean + deviation**2 / 2) * norm.cdf(d + deviation) - norm.cdf(d)
    asian = {**CALL, "kind": "asian", "average": "geometric"}
    result = solve(job(RISING, asian, kind=kind, rmse=0.03))
    assert_price(result, 100 * math.exp(-0.05) * exact, 0.03)
    assert np.isnan(result["reference"])


def test_jumps_on_heston_are_priced_and_early_exercise_is_refused():
    bates = solve(job({**JUMPING.table(), **JUMPS, "kind": "bates"}, rmse=1))["reference"]
    assert_price(solve(job(JUMPING, kind="auto", rmse=0.05)), float(bates), 0.05)
    with pytest.raises(md.JobError, match="declares its whole state"):
        solve(job(JUMPING, BERMUDAN, rmse=0.05))


def test_a_table_is_refused_unless_the_model_declares_that_it_takes_one():
    paying = changed(RISING, cash_dividends={"times": [0.5], "values": [1]})
    with pytest.raises(md.JobError, match=r"model\.cash_dividends .* does not declare"):
        solve(job(paying, rmse=0.05))


def test_a_bermudan_with_another_payoff_is_refused():
    class Capped(md.Bermudan):
        def cash_flows(self, simulation):
            return GAP.cash_flows(simulation)

    with pytest.raises(md.JobError, match="what it pays on exercise"):
        solve(job(GBM, Capped(**BERMUDAN), rmse=0.05))


def test_a_subclass_keeps_the_traits_unless_it_or_a_mixin_overrides_something():
    class Desk(md.GBM):
        def label(self):
            return "equities"

    class Doubling:
        def growth(self, asset, grid):
            return 2 * super().growth(asset, grid)

    class Doubled(Doubling, md.GBM):
        pass

    keys = {"kind": "auto", "rmse": 0.01, "greeks": ["delta"]}
    assert solve(job(Desk(**GBM), **keys)).equals(solve(job(GBM, **keys)))
    with pytest.raises(md.JobError, match="does not declare how it depends"):
        solve(job(changed(Doubled(**GBM)), **keys))


def test_no_code_asks_a_part_for_its_class_or_kind():
    parts = [*MODELS.classes.values(), *CONTRACTS.classes.values()]
    homes = {
        base.__name__: inspect.getfile(base)
        for part in parts
        for base in part.__mro__
        if issubclass(base, Part) or base is part
    }
    kinds, found = {*MODELS.classes, *CONTRACTS.classes}, []
    for file in Path(md.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            asked = []
            match node:
                case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, classes]):
                    asked = list(ast.walk(classes))
                case ast.MatchClass(cls=one):
                    asked = [one]
                case ast.Compare() | ast.Match() if ".kind" in ast.unparse(node).split("\n")[0]:
                    asked = list(ast.walk(node))
            for one in asked:
                name = getattr(one, "id", None) or getattr(one, "attr", None)
                by_kind = isinstance(one, ast.Constant) and one.value in kinds
                if by_kind or homes.get(name, str(file)) != str(file):
                    found.append(f"{file.name}:{node.lineno}")
    assert not found
