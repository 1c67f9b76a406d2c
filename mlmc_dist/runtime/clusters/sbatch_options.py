"""A script's #SBATCH lines, and the environment variables that sbatch would put above them."""

import os
import re

_SHORT = {
    "A": "account",
    "C": "constraint",
    "G": "gpus",
    "J": "job-name",
    "M": "clusters",
    "e": "error",
    "m": "distribution",
    "o": "output",
    "p": "partition",
    "q": "qos",
    "t": "time",
}
# The options that a variable sets or contradicts, where its name does not spell them.
_MEMORY = ("mem", "mem-per-cpu", "mem-per-gpu")
_OPTIONS = {
    "SBATCH_TIMELIMIT": ("time",),
    "SBATCH_REQUEUE": ("no-requeue",),
    "SBATCH_NO_REQUEUE": ("requeue",),
    "SBATCH_ERROR": ("error", "output"),
    **dict.fromkeys(("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"), _MEMORY),
}
_NEVER = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")  # jobs are replaced singly, and are not waited for


def overriding_variables(script: str) -> list[str]:
    """Those to keep from sbatch. The rest, such as a site's SBATCH_ACCOUNT, fill the gaps."""
    given = _directives(script)

    def overrides(variable: str) -> bool:
        spelt = variable.removeprefix("SBATCH_").lower().replace("_", "-")
        return variable in _NEVER or any(x in given for x in _OPTIONS.get(variable, (spelt,)))

    return sorted(key for key in os.environ if key.startswith("SBATCH_") and overrides(key))


def candidate_clusters(script: str) -> list[str]:
    """Where the script may be sent. The local cluster has the empty name."""
    variables = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
    return _directives(script).get("clusters", variables).split(",")


def _directives(script: str) -> dict[str, str]:
    """The first word of each value, by the option's long name."""
    lines = " ".join(re.findall(r"(?m)^#SBATCH(\s.*)", script))
    found = re.findall(r"""\s(?:--([\w-]+)|-(\w))(?:[= ]?["']?([^\s"'-][^\s"']*))?""", lines)
    return {long or _SHORT.get(short, short): value for long, short, value in found}
