"""Input as people really save and type it gives the clean file's job."""

import pickle

import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.core.examples import examples
from mlmc_dist.job.loading import load_job, parse_changes

TEXT = examples()["inui-put"].read_text()
CLEAN = load_job("inui-put").stored()


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        f"# prix d'été, 5 €\n{TEXT}".encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().replace("E8", "e8").encode(),
        TEXT.replace('"put"', '" Put "').replace("spot", '" Spot "').encode(),
        TEXT.replace("0.03", '"3%"').replace("0.3", '" 0.3"').encode(),
        TEXT.replace("100_000", "1e5").replace("= 8", "= 8.0").encode(),
        TEXT.replace("finest_level", "finest-level").replace(" = ", "\xa0=\xa0").encode(),
    ],
    ids=range(11),
)
def test_files(tmp_path, content):
    (path := tmp_path / "mon été.toml").write_bytes(content)
    assert load_job(path).stored() == CLEAN


def test_a_path_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "job.toml").write_text(TEXT)
    assert load_job("~/job.toml").stored() == CLEAN


def test_settings_from_the_command_line():
    typed = [" Model.Rate = 3% ", "contract.right=PUT", "method.pilot=1e5", "model.spot=[1]"]
    assert load_job("inui-put", parse_changes(typed)).stored() == CLEAN
    assert load_job("inui-put", parse_changes(["method.scheme=none"])).method.scheme is None
    assert parse_changes(["x=[delta, 5%, 1]"]) == {"x": ["delta", "5%", 1]}
    with pytest.raises(md.JobError, match="KEY=VALUE"):
        parse_changes(["method.rmse"])


def test_typed_objects_dicts_and_numpy_values_are_the_same_job():
    job = md.Job(
        seed=np.int64(1),
        model=md.GBM(spot=np.array([1.0]), rate=np.float64(0.03), volatility=0.3),
        contract={"kind": "european", "right": "put", "strike": 1, "maturity": 1},
        method=md.Sweep(budget=2.56e8, scheme="euler"),
    )
    assert job.stored() == CLEAN


def test_the_default_method_is_auto():
    assert load_job({**CLEAN, "method": {"rmse": 0.1}}).method.kind == "auto"


@pytest.mark.parametrize("name", examples())
def test_every_example_is_a_job_that_says_what_it_is(name):
    assert examples()[name].read_text().startswith("# ")
    assert md.Job(**load_job(name).stored()).stored() == load_job(name).stored()


def test_a_pickle_from_before_a_key_was_added_gets_its_default():
    contract = md.Digital(right="call", strike=100, maturity=1)
    older = contract.model_copy()
    del vars(older)["pays"]
    assert pickle.loads(pickle.dumps(older)) == contract


def test_a_job_prints_and_dumps_as_one_would_write_it():
    job = load_job("strike-grid", {"model.rate": {"times": [1], "values": [0.05]}})
    assert md.Job(**job.model_dump()).stored() == job.stored()
    assert str(job.contract) == "European(maturity=1.0, right='call', strike=90.0)"
