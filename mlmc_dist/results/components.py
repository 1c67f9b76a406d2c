"""The result of a quantity that is a vector: its estimate and errors along `component`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmc_dist.estimators.vectors import Vector
from mlmc_dist.results import text
from mlmc_dist.results.variables import Described, Variables

_MOST_SHOWN = 7


def variables(vector: Vector) -> Variables:
    """In place of those of one number."""
    along = ("component",)
    return {
        "component": Described("index in the vector", np.arange(len(vector.value)), along),
        "price": Described("estimated mean", vector.value, along),
        "std_error": Described("standard error of the mean", vector.std_error, along),
        "bias": Described("estimated size of the discretisation bias", vector.bias, along),
        "rmse": Described("estimated root mean square error", vector.rmse, along),
    }


def is_vector(result: Mapping[str, Any]) -> bool:
    return isinstance(result.get("price"), list)


def records(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each component of a result's JSON."""
    columns = zip(*(result[key] for key in ("price", "std_error", "bias", "rmse")), strict=True)
    return [
        {"component": k, "value": value, "std_error": std_error, "bias": bias, "rmse": rmse}
        for k, (value, std_error, bias, rmse) in enumerate(columns)
    ]


def facts(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A few components at even spaces, and the largest error of all."""
    rows = records(result)
    shown = np.unique(np.linspace(0, len(rows) - 1, _MOST_SHOWN).round().astype(int))
    return [
        *(
            (f"value[{k}]", text.with_error(rows[k]["value"], text.whole_error(rows[k])))
            for k in shown
        ),
        ("in all", f"{brief(result)}; the table is of the one that varies most"),
    ]


def brief(result: Mapping[str, Any]) -> str:
    errors = [error for row in records(result) if (error := text.whole_error(row)) is not None]
    return f"{len(result['price']):,} values, to ± {text.number(max(errors, default=None), 2)}"
