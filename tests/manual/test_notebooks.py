"""The notebooks, and what a run does in a notebook's cell, in real Jupyter kernels."""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import run_kernel
from nbclient import NotebookClient

import mlmc_dist as md

pytestmark = pytest.mark.wheel

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
LONG_RUN = "md.run('inui-put', {}, set={{'method.budget': 1e10}})"
PATIENCE = 600


@pytest.fixture(autouse=True)
def _this_environment(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MLMC_DIST_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def complaints(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return [x for x in outputs if x.output_type == "error" or x.get("name") == "stderr"]


def pictures(notebook):
    return sum("image/png" in x.get("data", {}) for c in code_cells(notebook) for x in c.outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_its_output_and_runs_again(path):
    saved, again = (nbformat.read(path, as_version=4) for _ in range(2))
    counts = [cell.execution_count for cell in code_cells(saved)]
    assert counts == list(range(1, len(counts) + 1))
    assert not re.search(r"[\s\"'(]/(tmp|home|work|Users)/", path.read_text(encoding="utf-8"))
    NotebookClient(again, timeout=PATIENCE).execute()
    assert not complaints(saved) + complaints(again)
    assert pictures(again) == pictures(saved) > 0


@pytest.mark.parametrize(("given", "store"), [("'mine'", "mine"), (None, "interrupted.zarr")])
def test_a_cell_shows_a_bar_and_its_interruption_leaves_a_store(given, store):
    with run_kernel() as kernel:
        messages, shares = [], []

        def watch(message):
            messages.append(message)
            html = message["content"].get("data", {}).get("text/html", "")
            if (bar := re.search(r'<progress value="(.*?)"', html)) and float(bar[1]) > 0:
                shares.append(float(bar[1]))
                if len(shares) == 3:
                    kernel.parent.interrupt_kernel()

        code = f"import mlmc_dist as md; {LONG_RUN.format(given)}"
        reply = kernel.execute_interactive(code, output_hook=watch, timeout=PATIENCE)["content"]
    kinds = [message["msg_type"] for message in messages]
    assert (kinds.count("display_data"), kinds.count("stream")) == (1, 0)
    assert reply["ename"] == "KeyboardInterrupt"
    assert f'md.resume("{store}")' in reply["traceback"][-1]
    assert (stored := md.open(store)).attrs["status"] == "unfinished"
    assert stored["cost"] > 0
