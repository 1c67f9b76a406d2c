import pytest

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from tests.support import CALL, GBM, job, solve

BOOK = {"kind": "book", "trades": [CALL, {**CALL, "kind": "asian"}]}


@pytest.mark.parametrize("kind", ["mlmc", "auto"])
def test_a_dry_run_sees_that_the_components_decide_the_cost(kind):
    wanted = job(GBM, BOOK, kind=kind, rmse=1, output_rmse=0.01)
    ratio = Execution(md.Job(**wanted)).plan()["cost"] / float(solve(wanted)["cost"])
    assert 1 / 3 < ratio < 3
