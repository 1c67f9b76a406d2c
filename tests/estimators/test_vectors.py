"""Vector outputs: their reduction, and every component's error."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.core.problem import Model
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators import vectors
from mlmc_dist.estimators.quantities import Quantities
from mlmc_dist.noise.streams import seed_sequence
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record, summary
from mlmc_dist.runtime.agenda import Agenda
from tests.support import solve

SIZE = 60
MEANS = np.linspace(0, 3, SIZE)
NOISE = np.linspace(0, 1, SIZE)
BIAS = np.where(np.arange(SIZE) == 7, 2.0, 0.1 * NOISE)  # a quiet component has by far the most


@dataclass(frozen=True)
class CurveSampler:
    def cost(self, term):
        return 2.0**term.fine

    def batch_size(self, term):
        return 1000

    def choices(self):
        return {}

    def greeks(self):
        return ()

    def hierarchy(self):
        return Hierarchy(self.cost, last_level=14, weak_order=1, order_is_known=True)

    def sample(self, batch):
        z = np.random.default_rng(seed_sequence(batch)).standard_normal((2, SIZE, batch.samples))

        def on(level):
            error = BIAS[:, None] + 0.3 * NOISE[:, None] * z[1]
            return MEANS[:, None] + NOISE[:, None] * z[0] + error * 2.0**-level

        fine, coarse = batch.series.term
        return {PRICE: TermMoments.of(on(fine), None if coarse is None else on(coarse))}


class Curve(Model):
    kind: Literal["curve"] = "curve"

    def sampler(self, numerics):
        return CurveSampler()


def curve(kind="mlmc", **keys):
    return solve(md.Job(model=Curve(), method={"kind": kind, **keys}))


@pytest.mark.parametrize("kind", ["auto", "mlmc", "mc", "unbiased"])
def test_every_component_meets_the_target(kind):
    result = curve(kind, rmse=0.01)
    assert result.status == "converged"
    assert result.value.dims == result.rmse.dims == ("component",)
    assert result.rmse.max() <= 0.01
    assert (abs(result.value - MEANS) <= 4 * result.rmse).all()


def test_judging_reads_no_component_again_that_the_last_plan_has_read(monkeypatch):
    (lane,), state = md.Job(model=Curve(), method=md.MLMC(rmse=0.05)).study().lanes, RunState()
    agenda = Agenda([lane], state)
    while pieces := agenda.take(1):
        for piece in pieces:
            piece.record(piece.work())
    monkeypatch.delattr(Quantities, "of")
    assert len(lane.estimator.judge(state.ledger(lane.name)).vectors[PRICE].value) == SIZE


def test_a_component_that_runs_out_of_levels_is_named():
    result = curve(rmse=0.01, max_level=5)
    assert result.status == "max_level"
    assert "for component 7" in result.attrs["warnings"]


def test_a_relative_target_is_a_share_of_the_largest_component():
    assert 0.02 < curve(relative_rmse=0.01, pilot=200).rmse.max() <= 0.031


def test_a_vector_is_a_list_in_json_and_a_table_in_csv():
    result = curve(rmse=0.05)
    assert record(result)["value"] == result.value.values.tolist()
    assert len(csv_table(result).splitlines()) == 1 + SIZE
    assert f"{SIZE} values" in summary(result)


def test_a_sweep_of_a_vector_is_refused_after_its_pilot():
    with pytest.raises(md.JobError, match="returns a vector"):
        curve("sweep", budget=1e4, pilot=10, finest_level=2)


def field(level, z):
    x = np.linspace(0, 1, 20_000)
    bias = 0.3 * (4.0**-level) * x * (1 + z[1])
    return 5 * x + (1 + x) * z[0] + bias + 0.5 * 2.0**-level * (np.arange(x.size) == 777)


def test_alike_components_of_a_long_vector_share_a_reading_of_their_errors(monkeypatch):
    read, of = [], Quantities.of
    monkeypatch.setattr(Quantities, "of", lambda *given: read.append(given[1]) or of(*given))
    model = md.Solver(function=field, inputs=2, cost_order=1)
    result = solve({"model": model, "method": {"rmse": 0.15}})
    assert result.attrs["status"] == "converged"
    assert len(read) < 20_000 / 2  # over all the rounds
    assert (abs(result["value"] - np.linspace(0, 5, 20_000)) <= 4 * result["rmse"]).all()
    assert result["rmse"].max() <= 0.15
    assert result["bias"][777] > 5 * result["bias"][776]


def test_a_shared_reading_is_near_each_components_own(monkeypatch):
    model = md.Solver(function=lambda *given: field(*given)[::10], inputs=2, cost_order=1)
    job = {"model": model, "method": {"kind": "mlmc", "rmse": 0.15}}
    shared = solve(job)
    monkeypatch.setattr(vectors, "LONG", 10**6)
    own = solve(job)
    assert len(np.unique(shared["rmse"])) < len(np.unique(own["rmse"])) / 2
    np.testing.assert_allclose(shared["value"], own["value"], atol=1e-12)
    np.testing.assert_allclose(shared["rmse"], own["rmse"], rtol=0.06)
