"""Where tasks run: on this machine, on SLURM, or on a scheduler that someone else started."""

from mlmc_dist.runtime.clusters.base import Capacity, Cluster, OutOfTime
from mlmc_dist.runtime.clusters.placement import ClusterSource, Placement

__all__ = ["Capacity", "Cluster", "ClusterSource", "OutOfTime", "Placement"]
