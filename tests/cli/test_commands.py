import contextlib
import os
import pty
import re
import subprocess
import sys

import pytest

import mlmc_dist as md
from mlmc_dist.cli.app import app, main
from mlmc_dist.core.examples import examples
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record
from tests.support import CLI, SMALL_SWEEP, settings, solve, strict_json

PRICE_KEYS = {"status", "cost", "warnings", "price", "std_error", "bias", "rmse", "levels"}


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process, in an empty folder: exit status, stdout, stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mlmc-dist", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_price_as_json_and_as_a_table(command):
    status, out, _ = command(
        "run", "asian-call", "--set", "method.rmse=0.02", "--store=s", "--json"
    )
    result = strict_json(out)
    assert (status, result["status"]) == (0, "converged")
    assert result.keys() >= PRICE_KEYS
    assert result["levels"][0]["coarse"] is None
    assert result["levels"][1].keys() >= {"fine", "coarse", "samples", "mean", "variance"}
    assert result["price"] == pytest.approx(sum(level["mean"] for level in result["levels"]))
    assert strict_json(command("show", "s", "--json")[1]) == result
    assert f"{result['price']:.3f} ± " in command("show", "s")[1]
    finer = strict_json(command("resume", "s", "--set", "method.rmse=0.01", "--json")[1])
    assert finer["rmse"] <= 0.01


def test_a_sweep_as_json_and_as_a_ranked_table(command):
    _, out, _ = command("run", "inui-put", *settings(SMALL_SWEEP), "--store=s", "--json")
    result = strict_json(out)
    assert result == record(solve("inui-put", SMALL_SWEEP))
    assert [len(one["levels"]) for one in result["estimators"]] == [2, 3, 3, 3, 4, 4, 4, 5]
    assert all(len(one["samples"]) == len(one["levels"]) for one in result["estimators"])
    assert result["standard_mc"].keys() >= {"price", "variance"}
    best = min(result["estimators"], key=lambda one: one["variance"])
    table = command("show", "s")[1]
    assert table.splitlines()[1].split()[:2] == ["1", ",".join(map(str, best["levels"]))]
    assert "standard MC" in table


def test_a_store_as_csv_and_as_pictures(command, tmp_path):
    command("run", "inui-put", *settings(SMALL_SWEEP), "--store=s")
    assert command("show", "s", "--csv") == (0, csv_table(md.open("s")), "")
    assert command("plot", "s", "--out", "a/b") == (0, "a/b/sweep.png\n", "")
    assert (tmp_path / "a/b/sweep.png").read_bytes().startswith(b"\x89PNG")
    status, _, err = command("plot", "s", "--out", "a/b/sweep.png")
    assert (status, "Give another folder" in err) == (2, True)


@pytest.mark.parametrize("name", [one.callback.__name__ for one in app.registered_commands])
def test_each_commands_help_has_examples_that_use_its_own_flags(command, name):
    text, options = command(name, "--help")[1].split("Options:")
    examples = re.findall(rf"^ +mlmc-dist {name}\b.*", text, re.MULTILINE)
    assert examples
    assert set(re.findall(r"--[\w-]+", " ".join(examples))) <= set(options.split())


def test_a_running_scheduler(command, client):
    arguments = "run", "asian-call", "--set", "method.rmse=0.05", "--json"
    assert command(*arguments, "--cluster", client.scheduler.address)[1] == command(*arguments)[1]


def test_one_point_whose_bounds_stay_apart_gives_its_grid_status_3(command, tmp_path):
    job = examples()["american-put"].read_text() + '[grid]\n"method.steps" = [64, 4]\n'
    (tmp_path / "job.toml").write_text(job)
    status, out, _ = command("run", "job.toml", "--set", "method.rmse=0.005", "--json")
    met, missed = (found := strict_json(out))["results"]
    assert (status, found["status"]) == (3, "wide_gap")
    assert (met["status"], missed["status"]) == ("converged", "wide_gap")
    assert met["rmse"] <= 0.005 < missed["rmse"]


def test_stopping_short_is_status_3_with_the_result(command):
    status, out, err = command("run", "asian-call", "--set", "method.max_cost=1e5", "--json")
    assert (status, strict_json(out)["status"]) == (3, "max_cost")
    assert "warning" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "inui-put", "--set", "model.volatility=20"], "model.volatility is 20"),
        (["run", "inui-put", "--set", "volatility"], "KEY=VALUE"),
        (["run", "inui-put", "--workers", "0"], "workers is 0"),
        (["run", "missing.toml"], "missing.toml"),
        (["resume", "nowhere"], "no store"),
        (["show", "nowhere"], "no store"),
        (["examples", "inui"], "Did you mean inui-"),
        (["show", "nowhere", "--json", "--csv"], "Keep one"),
        (["plot", "nowhere", "--out", "pictures"], "no store"),
        (["reproduce", "gilles"], "Did you mean giles"),
        (["reproduce", "giles", "--workers", "0"], "workers is 0"),
    ],
)
def test_bad_input_is_status_2_and_one_line_and_writes_nothing(command, tmp_path, arguments, words):
    status, out, err = command(*arguments, *["--store", "s"] * (arguments[0] == "run"))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cost", "accuracy"),
    [
        (["inui-put"], 3.77e10 + 2.56e8, 0.002),
        (["inui-put", "--set", "method.share_samples=true"], 2.8e9 + 3.6e8 + 2.56e8, 0.02),
        (["asian-call"], 1e8, 0.3),
    ],
)
def test_a_dry_run_prints_the_cost_and_writes_nothing(command, tmp_path, arguments, cost, accuracy):
    status, out, _ = command("run", *arguments, "--dry-run", "--store", "s", "--json")
    assert (status, strict_json(out)["cost"]) == (0, pytest.approx(cost, rel=accuracy))
    assert not list(tmp_path.iterdir())


def test_examples_are_listed_and_printed(command, tmp_path):
    assert [line.split()[0] for line in command("examples")[1].splitlines()] == list(examples())
    (tmp_path / "mine.toml").write_text(command("examples", "inui-lookback")[1])
    assert "3.79e+10" in command("run", "mine.toml", "--dry-run")[1]


def test_help_needs_none_of_the_heavy_libraries():
    script = "import sys, mlmc_dist.cli.app; print({'numba', 'dask', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert md.__version__ in subprocess.check_output([*CLI, "--version"], text=True)


def test_a_terminal_gets_a_bar_and_stdout_stays_clean():
    ours, theirs = pty.openpty()
    arguments = [*CLI, "run", "asian-call", "--json"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):  # at its end
            while chunk := terminal.read(4096):
                shown += chunk
        assert strict_json(run.stdout.read())["status"] == "converged"
    assert b"100% of" in shown
    assert b"\x1b[" in shown


def test_a_dry_run_shows_the_levels_and_warns_of_the_limit(command):
    arguments = "--set", "method.max_cost=1e6", "--dry-run", "--accept-changes"
    status, out, err = command("run", "asian-call", *arguments)
    assert (status, out.split()[:4]) == (0, ["level", "samples", "cost", "0"])
    assert err.startswith("warning: The job is over a limit")
