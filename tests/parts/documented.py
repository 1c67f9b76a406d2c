"""The classes of docs/extending.md, as a notebook would define them, and the gap's formula."""

import math
import re

import numpy as np
from scipy.stats import norm

import mlmc_dist as md
from mlmc_dist import parts
from tests.support import ROOT

_PAGE = (ROOT / "docs/extending.md").read_text("utf-8")
GAP = {"kind": "gap", "strike": 100, "trigger": 115, "maturity": 1}


def source(name):
    """Of a class, with its imports."""
    imports = "import numpy as np\nimport mlmc_dist as md\nfrom mlmc_dist import parts\n"
    return imports + re.search(rf"^class {name}\(.*\n(?:(?: .*)?\n)+", _PAGE, re.MULTILINE)[0]


def cell(code, namespace=None):
    """Run a notebook's cell, and return the last class that it defines."""
    namespace = {} if namespace is None else namespace
    namespace |= {"__name__": "__main__", "np": np, "md": md, "parts": parts}
    exec(code, namespace)
    return namespace[re.findall(r"^class (\w+)", code, re.MULTILINE)[-1]]


def gap_price(trigger=115, spot=100):
    """Under `GBM` of tests/support.py, with a strike of 100 and a year to run."""
    d = (math.log(spot / trigger) + 0.07) / 0.2
    return spot * norm.cdf(d) - 100 * math.exp(-0.05) * norm.cdf(d - 0.2)
