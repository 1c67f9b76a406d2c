"""The status of a risk run that is more precise than the joint law of its trades."""

import math
from dataclasses import replace

import numpy as np

from mlmc_dist.core.ledger import RunState
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.results.variables import Variables, lines


def with_joint_law_check(study: Study, problem: Problem) -> Study:
    risk, book = problem.risk, problem.book
    if not (risk and book and (error := risk.joint_error(book))):
        return study

    def report(state: RunState) -> Variables:
        found = study.report(state)
        if not (excess := 2 * error * _precision(found)) > 1:
            return found
        warning = (
            "Between time steps, the joint law of the continuously monitored trades is "
            f"approximate. That may add up to {excess:.2g} times the stated error, which leaves it "
            f"out. Set risk.steps to {math.ceil(1.5 * excess * risk.joint_steps)}."
        )
        status, warnings = found["status"], found["warnings"]
        return found | {
            "status": status._replace(values=COMPLETE) if status.values == CONVERGED else status,
            "warnings": warnings._replace(values="\n".join([*lines(warnings.values), warning])),
        }

    return replace(study, report=report)


def _precision(found: Variables) -> float:
    """The largest ratio of a quantity's size to its error. The mean loss is linear in the trades,
    so their joint law does not move it."""
    if "cdf" in found:
        cdf = found["cdf"].values
        sizes, errors = np.sqrt(cdf * (1 - cdf)), found["cdf_rmse"].values
    elif "exposure" in found:
        sizes = np.append(found["exposure"].values, found["price"].values)
        errors = np.append(found["exposure_rmse"].values, found["rmse"].values)
    else:
        return 0.0
    return float((sizes[errors > 0] / errors[errors > 0]).max(initial=0.0))
