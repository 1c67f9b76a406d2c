"""A result's exposures: along `time` in a dataset, and as a list in JSON."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_dist.estimators.vectors import Vector
from mlmc_dist.results import text
from mlmc_dist.results.variables import Described, Values, Variables, rows

_MOST_SHOWN = 12
_COLUMNS = {
    "time": "time",
    "value": "exposure",
    "std_error": "exposure_std_error",
    "bias": "exposure_bias",
    "rmse": "exposure_rmse",
}


def variables(measure: str, times: Sequence[float], found: Vector | None) -> Variables:
    """Exposures are NaN until they have been sampled."""
    named = {"risk_kind": Described("the measure of risk that the price is", measure)}
    if not times:
        return named
    found, along = found or Vector(*np.full((3, len(times)), np.nan)), ("time",)
    return named | {
        "time": Described("time of the exposure, in years", np.array(times, np.float64), along),
        "exposure": Described("expected positive exposure, discounted", found.value, along),
        "exposure_std_error": Described("standard error of the exposure", found.std_error, along),
        "exposure_bias": Described("estimated size of the exposure's bias", found.bias, along),
        "exposure_rmse": Described("root mean square error of the exposure", found.rmse, along),
    }


def record(data: Values) -> dict[str, Any]:
    """A point of a grid has only its own times."""
    if not data.get("risk_kind"):
        return {}
    exposures = [row for row in rows(data, _COLUMNS) if row["value"] is not None]
    return {"risk": data["risk_kind"], **({"exposures": exposures} if exposures else {})}


def facts(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Of many exposures, some at even spaces, and the peak."""
    if not (found := result.get("exposures")):
        return []
    even = np.linspace(0, len(found) - 1, _MOST_SHOWN).round().astype(int).tolist()
    shown = (found[k] for k in sorted({*even, int(np.argmax([x["value"] for x in found]))}))
    return [
        (f"exposure({x['time']:.4g})", text.with_error(x["value"], text.whole_error(x)))
        for x in shown
    ]
