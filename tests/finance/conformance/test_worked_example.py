"""The new contract of docs/architecture.md, against its formula."""

import math
import re

from scipy.stats import norm

from tests.support import ROOT, assert_price


def test_it_has_its_price_and_its_delta(client):
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace := {"__name__": "page"})
    result, d = namespace["ds"], (math.log(100 / 115) + 0.07) / 0.2
    assert_price(result, 100 * (norm.cdf(d) - math.exp(-0.05) * norm.cdf(d - 0.2)), 0.002)
    assert result["level"].values.tolist() == [0]
    delta = norm.cdf(d) + 15 * math.exp(-0.05) * norm.pdf(d - 0.2) / 20
    assert abs(result["greek_value"][0] - delta) < 4 * result["greek_std_error"][0] < 0.005
