"""The manual has a job for each market and contract, and its table of Greeks is the code's."""

import re
import tomllib
from pathlib import Path

import pytest

import mlmc_dist as md

DOCS = Path(__file__).parents[2] / "docs"
ON_ANOTHER_PAGE = {"sde", "levels", "solver", "nested", "payoff", "book"}
GREEKS = ("delta", "gamma", "vega", "rho", "theta")


def jobs_on(page):
    text = (DOCS / page).read_text("utf-8")
    return [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL)]


def has(job, greek):
    try:
        md.Job(**job | {"method": {"rmse": 1, "greeks": [greek]}}).study()
    except md.JobError:
        return False
    return True


@pytest.mark.parametrize(("section", "page"), [("model", "markets"), ("contract", "contracts")])
def test_every_kind_has_a_job(section, page):
    parts = (getattr(md, name) for name in md.__all__)
    kinds = {x.model_fields["kind"].default for x in parts if getattr(x, "section", "") == section}
    assert {job[section]["kind"] for job in jobs_on(f"{page}.md")} == kinds - ON_ANOTHER_PAGE


@pytest.mark.parametrize("job", jobs_on("markets.md"), ids=lambda job: job["model"]["kind"])
def test_a_market_has_the_greeks_in_its_row(job):
    text, model = (DOCS / "greeks.md").read_text("utf-8"), job["model"]
    (row,) = re.findall(rf"^\| `{model['kind']}` \| (.*) \|$", text, re.MULTILINE)
    stated = {greek for greek, cell in zip(GREEKS, row.split(" | "), strict=True) if cell == "yes"}
    if "cash_dividends" in model:
        stated.discard("gamma")
    assert {greek for greek in GREEKS if has(job, greek)} == stated
