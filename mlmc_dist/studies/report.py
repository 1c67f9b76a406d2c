"""A paper's whole report."""

import importlib
from collections.abc import Iterator

from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import prose


def report(bench: Bench) -> Iterator[str]:
    """Each part of the report as soon as its jobs have run. At the end, the whole is saved."""
    paper = importlib.import_module(f"mlmc_dist.studies.{bench.paper}")
    parts = [f"## {paper.TITLE}"]
    if bench.quick:
        parts.append(
            prose(
                "This is a quick run, with fewer samples and looser accuracies than the paper's. "
                "Its figures are rough, and the remarks describe the full-size run."
            )
        )
    yield from parts
    for part in paper.reproduce(bench):
        parts.append(part)
        yield part
    bench.path(suffix=".md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
