"""A bad job gets one message that names the key, the value and the remedy."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmc_dist as md
from mlmc_dist.core.examples import examples
from mlmc_dist.job.loading import load_job

PUT, ASIAN, PAIR = "inui-put", "asian-call", "heston-exchange"
TWO = {"model.spot": [1, 1], "contract.underlying": "max"}
THREE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("example", "changes", "words"),
    [
        (PUT, {"model.volatility": -0.2}, ["model.volatility is -0.2", "at least 0", "such as"]),
        (PUT, {"model.volatility": 20}, ["model.volatility is 20", "2000%", "write 0.2"]),
        (PUT, {"model.rate": 5}, ["model.rate is 5", "write 0.05"]),
        (PUT, {"model.rate": "0,05"}, ['model.rate is "0,05"', "decimal point"]),
        (PUT, {"model.spot": math.nan}, ["model.spot is nan", "finite"]),
        (PUT, {"model.spot": True}, ["model.spot is true", "a number"]),
        (PUT, {"model.spot": [1, -1]}, ["model.spot is [1, -1]", "entry 2", "above 0"]),
        (PUT, {"model.spot": None}, ["model.spot is missing", "such as 100"]),
        (PUT, {"model.volatilty": 0.2}, ["model.volatilty is 0.2", "Did you mean volatility?"]),
        (PUT, {"model.kind": "gmb"}, ['model.kind is "gmb"', "Did you mean gbm?"]),
        (PUT, {"model.kind": None}, ["model.kind is missing", "heston"]),
        (PUT, {"model": 3}, ["model is 3", "[model]"]),
        (PUT, {"contract": None}, ["contract is missing", "[contract]"]),
        (PUT, {"methd.budget": 3}, ["methd.budget is 3", "method"]),
        (PUT, {"sead": 3}, ["sead is 3", "Did you mean seed?"]),
        (PUT, {"strike": 3}, ["strike is 3", "Did you mean contract.strike?"]),
        (PUT, {"model.budget": 3}, ["model.budget is 3", "Did you mean method.budget?"]),
        (PUT, {"method.as_of": "2026-01-01"}, ["method.as_of is", "Put as_of at the top"]),
        (PUT, {"contract.barrier": 3}, ["the european contract has no such key", "Use one of"]),
        (PUT, {"statistics.quantile": 3}, ["statistics has no such key", "mean quantiles?"]),
        (PUT, {"model": md.GBM}, ["model is the class GBM", "such as md.GBM(…)"]),
        (PUT, {"model": md.Auto(rmse=1)}, ["model is Auto(rmse=1.0), but must be a model"]),
        (PUT, ["seed=1"], ['set is ["seed=1"]', "Give a dict"]),
        (PUT, {"model.rate.values": [0.1]}, ["model.rate is 0.03, which is no table"]),
        (PUT, {"seed": -1}, ["seed is -1", "at least 0"]),
        (PUT, {"contract.right": "both"}, ['contract.right is "both"', "call, put"]),
        (PUT, {"contract.maturity": -1}, ["contract.maturity is -1", "years"]),
        (PUT, {"method.refinement": 1}, ["method.refinement is 1", "at least 2"]),
        (PUT, {"method.pilot": 10.5}, ["method.pilot is 10.5", "whole number"]),
        (PUT, {"method.budget": 100}, ["method.budget is 100", "at least 1022"]),
        (PUT, {"method.budget": 1e18}, ["method.budget is 1e+18", "1.29e+20", "max_cost"]),
        (PUT, {"method.finest_level": 25}, ["finest_level is 25", "estimators", "at most 13"]),
        (PUT, {"method.refinement": 100}, ["finest_level is 8", "level 3"]),
        (PUT, {"method.scheme": "qe"}, ['method.scheme is "qe"', "gbm", "milstein"]),
        (PUT, {"model.spot": [1, 1]}, ["contract.underlying is missing", '"max"']),
        (PUT, TWO | {"model.volatility": [0.1] * 3}, ["model.volatility is [0.1, 0.1, 0.1]", "2"]),
        (PUT, TWO | {"contract.underlying": "basket"}, ["contract.weights is missing", "0.5"]),
        (PUT, TWO | {"model.correlation": [[1, 0.5], [0.4, 1]]}, ["correlation", "symmetric"]),
        (PUT, TWO | {"model.correlation": [[1]]}, ["model.correlation is [[1]]", "2 × 2"]),
        (
            PUT,
            TWO | {"model.spot": [1, 1, 1], "model.correlation": THREE},
            ["model.correlation", "not positive semi-definite"],
        ),
        (PAIR, {"model.rho": 0.1}, ["model.rho is 0.1", "model.correlation"]),
        (PAIR, {"model": {"kind": "gbm", "spot": 1, "rate": 0, "volatility": 1}}, ["2 assets"]),
        (ASIAN, {"method.rmse": None}, ["method.rmse is missing", "such as"]),
        (ASIAN, {"method.rmse": 0}, ["method.rmse is 0", "above 0"]),
        (ASIAN, {"method.half_width": 1}, ["method.half_width is 1", "Keep one"]),
        (ASIAN, {"method.levels": [0, 5, 3]}, ["method.levels is [0, 5, 3]", "[0, 3, 5]"]),
        (ASIAN, {"method.treatment": "shifted"}, ['"shifted"', "asian", "bridge, plain"]),
        (ASIAN, {"method.max_cost": 5}, ["method.max_cost is 5", "at least 30"]),
        (ASIAN, {"contract.monitoring": "daily"}, ['monitoring is "daily"', "continuous"]),
        (
            ASIAN,
            {"contract.monitoring": 12, "method.kind": "mc", "method.steps": 100},
            ["method.steps is 100", "multiple of 12"],
        ),
        (ASIAN, {"grid.contract.strike": 90}, ["grid.contract.strike is 90", "list"]),
        (ASIAN, {"grid.contract.strike": [90, "90"]}, ["grid.contract.strike", "repeats"]),
        (ASIAN, {"grid.contract.strike": [90, -1]}, ["contract.strike is -1"]),
        (ASIAN, {"grid.contract.strik": [90]}, ["Did you mean strike?"]),
        (ASIAN, {"grid.seed": list(range(10_001))}, ["10,001 points", "Split"]),
        ("strike-grid", {"contract.strike": 5}, ["grid.contract.strike"]),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_the_message(example, changes, words):
    with pytest.raises(md.JobError) as refusal:
        load_job(example, changes)
    assert "\n" not in str(refusal.value)
    for word in words:
        assert word in str(refusal.value)


def test_typed_objects_are_refused_in_the_same_words():
    with pytest.raises(md.JobError, match=r"^model\.volatility is 20, .* write 0\.2\.$"):
        md.GBM(spot=100, rate=0.05, volatility=20)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[model]\nrate = 0,05\n", ["rate = 0,05", "line 2", "decimal point"]),
        (b"[model]\nkind = gbm\n", ["kind = gbm", "quotes"]),
        (b"```toml\nseed = 1\n```\n", ["line 1", "Markdown"]),
        (b"", ["model is missing"]),
        (b"x = " + b"[" * 5000, ["nested"]),
        (bytes(range(256)), ["not valid TOML"]),
        (b"#" * 2**23, ["larger than"]),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_job(tmp_path, content, words):
    (path := tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(md.JobError) as refusal:
        load_job(path)
    for word in [str(path), *words]:
        assert word in str(refusal.value)


def test_a_name_that_is_neither_file_nor_example():
    with pytest.raises(md.JobError, match="Did you mean inui-put"):
        load_job("inui_putt")


JOBS = [load_job(name).stored() for name in examples()]
KEYS = sorted(
    {"seed", "model", "contract", "method", "grid"}
    | {
        f"{part.section}.{key}"
        for part in map(md.__getattr__, md.__all__[: md.__all__.index("__version__")])
        for key in getattr(part, "model_fields", ())
        if part.section
    }
)
WORDS = [
    "gbm",
    "heston",
    "sde",
    "levels",
    "mc",
    "sweep",
    "convergence",
    "barrier",
    "lookback",
    "exchange",
    "basket",
    "exact",
]
scalars = (
    st.sampled_from([None, True, 0, 1, 2, 12, -1, 1e-320, 1e300, 10**400, "5%", "1e999", *WORDS])
    | st.floats()
    | st.integers()
    | st.text(max_size=6)
    | st.dates()
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from([*KEYS, "kind", "digest"]), inner, max_size=2)
    ),
    max_leaves=5,
)
keys = st.sampled_from(KEYS) | st.sampled_from(KEYS).map("grid.{}".format) | st.text(max_size=4)


@settings(max_examples=1500)
@given(st.sampled_from(JOBS), st.dictionaries(keys, values, min_size=1, max_size=3))
def test_a_mutated_job_is_refused_with_a_message_or_survives_a_store(table, changes):
    try:
        job, message = load_job(table, changes), ""
    except md.JobError as error:
        job, message = None, str(error)
    if job is None:
        assert len(message.split()) > 4
    else:
        assert md.Job(**job.stored()).stored() == job.stored()
