"""Each paper's quick reproduction, by the installed command."""

import re
import signal
import subprocess
import sys
import time

import pytest

import mlmc_dist as md

EXHIBITS = {
    "inui": "Table 1, Table 2, Figure 1, Table 3, Table 4, Figure 2",
    "giles": "Figure 1, Figure 2, Figure 3, Figure 4",
    "higham": "Figure 3, Section 5",
    "jain": "Figures 3.1 and 3.2, Table 3.1, Table 3.2, "
    "Table 4.1, Table 4.2, Figure 4.1, Figure 4.2",
    "kingsberg": "Figure 1, Figure 2, Figure 3",
}


def command(paper, folder):
    return [sys.executable, "-m", "mlmc_dist", "reproduce", paper, "--quick", "--out", folder]


def reproduce(paper, folder):
    """The report, once it is known to be whole."""
    ended = subprocess.run(command(paper, folder), capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stderr
    assert not re.search("warning|traceback", ended.stderr, re.IGNORECASE)
    report = (folder / f"{paper}-quick.md").read_text(encoding="utf-8")
    assert report.split() == ended.stdout.split()
    assert ", ".join(re.findall(r"^### (.*?):", report, re.MULTILINE)) == EXHIBITS[paper]
    assert not re.search(r"\b(nan|inf)\b", report)
    pictures = set(re.findall(r"\]\((.*)\)", report))
    assert pictures == {path.name for path in folder.glob("*.png")} != set()
    return report


def ours(report, label):
    """The first number in the last column of each row with this label."""
    cells = re.findall(rf"^\| {re.escape(label)}.*\| (-?[\d.]+)[^|]*\|$", report, re.MULTILINE)
    return [float(cell) for cell in cells]


def test_inui_is_interrupted_and_resumed_and_finds_the_printed_variances(tmp_path):
    with subprocess.Popen(command("inui", tmp_path), stderr=subprocess.PIPE, text=True) as run:
        while not (tmp_path / "inui-quick-put.zarr").exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGINT)
        assert "The same command carries on" in run.stderr.read()
    assert run.returncode == 3
    differences = re.findall(r"\| ([-+][\d.]+)% +\|", reproduce("inui", tmp_path))
    assert len(differences) == 8
    assert max(abs(float(one)) for one in differences) < 10  # the noisiest has an error of 2%


@pytest.mark.wheel
def test_giles_rates_and_a_second_run_that_only_reads(tmp_path):
    report = reproduce("giles", tmp_path)
    asian, lookback, _, digital = ours(report, "β")  # the barrier's kurtosis needs the full size
    assert [asian, lookback, digital] == pytest.approx([2, 2, 1.5], abs=0.15)
    assert ours(report, "variance on level 0") == [0]
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.zarr/**/*")}
    assert reproduce("giles", tmp_path) == report
    assert written == {path: path.stat().st_mtime_ns for path in written}


@pytest.mark.wheel
def test_highams_counterexample_fails_by_euler_steps_and_converges_when_tamed(tmp_path):
    report = reproduce("higham", tmp_path)
    assert re.search(r"Euler +\| diverges +\| stopped at a sample that is not finite", report)
    assert ours(report, "tamed Euler") == pytest.approx([0.288009], abs=4 * 0.005)


@pytest.mark.wheel
def test_jains_bounds_are_bounds(tmp_path):
    assert ours(reproduce("jain", tmp_path), "finite differences") == [pytest.approx(0.18086, 1e-4)]
    for name, side, sign in (("ml-lsm-0.005", "lower", 1), ("ml-dual-0.005", "upper", -1)):
        run = md.open(tmp_path / f"jain-quick-{name}.zarr")
        errors = run[f"{side}_std_error"]
        assert ((sign * (run[side] - run["reference"]) < 4 * errors) & (errors <= 0.005)).all()


@pytest.mark.wheel
def test_kingsbergs_exchange_gains_nothing_with_the_scripts_parameters_alone(tmp_path):
    savings = ours(reproduce("kingsberg", tmp_path), "saving at the smallest ε:")
    assert [saving > 1 for saving in savings] == [False, True, True, True]
