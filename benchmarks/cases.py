"""The contracts whose exact prices are known, by name."""

import json
from pathlib import Path


def _read(name):
    file = Path(__file__).parent.parent / "tests" / name
    return {case["name"]: case for case in json.loads(file.read_text())}


CASES, TRADES = _read("reference_prices.json"), _read("market_prices.json")
HESTON = _read("heston_prices.json")
"""Andersen's (2008) three cases, and continuous barriers. Each has an `rmse` to calibrate at."""
