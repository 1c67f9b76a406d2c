"""The papers that can be reproduced. Each module has a title, and yields its report in parts."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from mlmc_dist.studies import giles, higham, inui, jain, kingsberg
from mlmc_dist.studies.bench import Bench
from mlmc_dist.studies.markdown import prose


class Paper(Protocol):
    TITLE: str

    def reproduce(self, bench: Bench) -> Iterator[str]: ...


PAPERS: Mapping[str, Paper] = {
    "inui": inui,
    "giles": giles,
    "higham": higham,
    "jain": jain,
    "kingsberg": kingsberg,
}


def report(bench: Bench) -> Iterator[str]:
    """Each part of the report as soon as its jobs have run. At the end, the whole is saved."""
    paper = PAPERS[bench.paper]
    bench.folder.mkdir(parents=True, exist_ok=True)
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
