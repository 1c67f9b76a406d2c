"""The examples in README.md and docs/ run as they are written, with no warning.

Each page gets a new interpreter and an empty folder, and its fenced blocks run in order:

    python   runs, in one namespace for the page
    sh       each line that starts with mlmc-dist runs in a shell, and must exit with 0
    toml     runs as a job, if it has both [model] and [method]

A comment on the line above a block changes that:

    <!-- not run: it needs SLURM -->   skips the block; always give the reason
    <!-- file: job.toml -->            also saves the block, for the blocks that follow
    <!-- first: import xarray -->      runs a line of Python that the block takes for granted

`make test-wheel` runs every page. `make test` runs the README, with its commands called in the
page's own process, to spare their imports.
To try one page, run this file in an empty folder, with the page's path as its argument.
"""

import os
import re
import shlex
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (?P<marker>not run|file|first): (?P<detail>[^\n]+?) -->\s*?)?"
    r"^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
TOO_LITTLE_COST = """
model = { kind = "gbm", spot = 100, rate = 0.05, volatility = 0.2 }
contract = { kind = "forward", strike = 100, maturity = 1 }
method = { kind = "mlmc", rmse = 0.001, max_cost = 1e5 }
"""


def in_shell(command):
    subprocess.run(["bash", "-o", "pipefail", "-c", command], check=True)


def in_process(command):
    from mlmc_dist.cli.app import app

    assert not app(shlex.split(command, comments=True)[1:], standalone_mode=False), command


def run_examples(page, call):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        code = textwrap.dedent(block["code"])
        if block["marker"] == "not run":
            continue
        if block["marker"] == "file":
            Path(block["detail"]).write_text(code, encoding="utf-8")
        if block["marker"] == "first":
            exec(block["detail"], namespace)
        if block["language"] == "python":
            above = "\n" * text.count("\n", 0, block.start("code"))  # for a traceback's lines
            exec(compile(above + code, str(page), "exec"), namespace)
        elif block["language"] in ("sh", "bash"):
            for command in re.findall(r"^mlmc-dist\b.*", code.replace("\\\n", ""), re.MULTILINE):
                call(command)
        elif block["language"] == "toml" and {"model", "method"} <= set(job := tomllib.loads(code)):
            import mlmc_dist

            result = mlmc_dist.run(job)
            assert result.attrs["status"] in ("converged", "complete"), code
            assert not result.attrs["warnings"], result.attrs["warnings"]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def complaints(page, folder, *flags):
    """What went wrong on a page, or nothing."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    ended = subprocess.run(
        [sys.executable, __file__, page, *flags],
        cwd=folder,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    failed = ended.returncode or re.search("warning|traceback|error", ended.stderr, re.IGNORECASE)
    return ended.stderr if failed else ""


def test_the_readme_runs(tmp_path):
    assert not (found := complaints(PAGES[0], tmp_path, "--in-process")), found


@pytest.mark.wheel
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    assert not (found := complaints(page, tmp_path)), found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)", prose(page)):
        assert (target := page.parent / (file or page.name)).exists()
        assert not heading or heading in anchors(target), f"{file}#{heading}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("```python\nx = 0\n```\n\n```python\n1 / x\n```", 'page.md", line 6'),
        ("```python\nimport warnings\nwarnings.warn('mind')\n```", "UserWarning: mind"),
        ("```sh\nmlmc-dist \\\n  frolic\n```", "No such command 'frolic'"),
        (
            "<!-- file: a.txt -->\n```\nkept\n```\n```python\nexit(open('a.txt').read())\n```",
            "kept",
        ),
        (f"```toml\n{TOO_LITTLE_COST}```", "max_cost"),
        ("<!-- first: x = 'given' -->\n```python\nexit(x)\n```", "given\n"),
        ("<!-- not run: why -->\n```python\nexit('ran')\n```\n```python\nexit('on')\n```", "on\n"),
    ],
)
def test_a_faulty_example_is_caught(tmp_path, text, words):
    (page := tmp_path / "page.md").write_text(text)
    assert words in complaints(page, tmp_path)


if __name__ == "__main__":
    run_examples(Path(sys.argv[1]), in_process if "--in-process" in sys.argv else in_shell)
