"""The contracts whose exact prices are known, by name."""

import json
from pathlib import Path

_FILE = Path(__file__).parent.parent / "tests" / "reference_prices.json"
CASES = {case["name"]: case for case in json.loads(_FILE.read_text())}
