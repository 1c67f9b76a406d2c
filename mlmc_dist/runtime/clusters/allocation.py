"""A cluster inside the SLURM allocation that the driver is in: a step of workers on each node."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mlmc_dist.core.errors import JobError
from mlmc_dist.runtime.clusters import slurm
from mlmc_dist.runtime.clusters.base import Cluster
from mlmc_dist.runtime.clusters.cluster_file import standing_keys
from mlmc_dist.runtime.clusters.fleet import Fleet
from mlmc_dist.runtime.clusters.local import process_count
from mlmc_dist.runtime.clusters.sections import Slurm
from mlmc_dist.runtime.clusters.slurm_commands import host_names
from mlmc_dist.runtime.clusters.steps import Share, Steps

NAME = "allocation"

# The keys of the user's own jobqueue.slurm that describe the site, and not a job to submit.
_SITE_KEYS = (
    *("interface", "scheduler-options", "death-timeout", "python", "worker-extra-args"),
    *("local-directory", "log-directory", "shared-temp-directory"),
)


@dataclass(frozen=True)
class Allocation:
    site: Slurm
    """Its cores and memory mean nothing: SLURM has already granted them."""

    @classmethod
    def configured(cls) -> "Allocation":
        keys = {key: value for key, value in standing_keys(Slurm).items() if key in _SITE_KEYS}
        return cls(Slurm(cores=1, memory="1GB", **keys))

    def check_machine(self) -> None:
        if not all(os.environ.get(f"SLURM_JOB_{x}") for x in ("ID", "NODELIST", "CPUS_PER_NODE")):
            raise JobError(
                "this command is not inside a SLURM allocation. Run it under salloc, or submit "
                "the script that `mlmc-dist clusters allocation` prints."
            )
        if (copies := _copies()) > 1:
            raise JobError(
                f"srun has started {copies} copies of this command. Run it once, without srun: "
                "it starts its own workers on every node."
            )
        slurm.check_commands("it", "srun", "squeue", "scontrol")
        slurm.check_key_folder(self.site)

    def cautions(self) -> list[str]:
        return slurm.network_cautions(self.site, {}) if _count("SLURM_JOB_NUM_NODES") > 1 else []

    @contextlib.contextmanager
    def start(
        self, cores: int | None, interpreted: bool, settings: Mapping[str, Any]
    ) -> Iterator[Cluster]:
        names = host_names(os.environ["SLURM_JOB_NODELIST"])
        nodes = shares(granted(names, os.environ["SLURM_JOB_CPUS_PER_NODE"]), cores, interpreted)
        with slurm.hosting(self.site, settings) as (cluster, files):
            steps = Steps(files, os.environ["SLURM_JOB_ID"], nodes)
            fleet = Fleet(steps, len(nodes), patience=2 * self.site.death_timeout)
            with fleet.serving(cluster.scheduler) as cluster.fleet:
                yield cluster


def idle_nodes() -> list[str]:
    """A caution for a run on this machine alone. Copies that srun started have a node each."""
    if (nodes := _count("SLURM_JOB_NUM_NODES")) < 2 or _copies() > 1:
        return []
    return [
        f"This SLURM allocation has {nodes} nodes, but the run uses only this machine, and the "
        f'other nodes are idle. To use them, give --cluster {NAME}, or cluster="{NAME}".'
    ]


def granted(nodes: list[str], cpus: str) -> dict[str, int]:
    """Each node's CPUs, from SLURM's short form: 72(x2),36 is 72, 72 and 36."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", cpus)
    counts = [int(count) for count, times in groups for _ in range(int(times or 1))]
    if len(counts) != len(nodes):
        raise JobError(
            f"SLURM_JOB_CPUS_PER_NODE is {cpus}, which does not fit the {len(nodes)} nodes of "
            "SLURM_JOB_NODELIST. Leave both as salloc or sbatch set them."
        )
    return dict(zip(nodes, counts, strict=True))


def shares(cpus: Mapping[str, int], most: int | None, interpreted: bool) -> list[Share]:
    """Nodes are filled in order, up to `most` cores. A node's processes have equal threads."""
    left, found = most or sum(cpus.values()), []
    for node, count in cpus.items():
        if cores := min(count, left):
            counts = range(process_count(cores, interpreted), cores + 1)
            found.append(Share(node, cores, next(k for k in counts if cores % k == 0)))
            left -= cores
    return found


def _copies() -> int:
    """Of this command. Under `srun --pty` task 0 has the terminal, and other shells end at once."""
    has_terminal = "SLURM_PTY_PORT" in os.environ and not _count("SLURM_PROCID")
    return 1 if has_terminal else _count("SLURM_STEP_NUM_TASKS")


def _count(variable: str) -> int:
    return int(text) if (text := os.environ.get(variable, "")).isdecimal() else 0
