# A many-core node: several processes of several threads each
#
#     mlmc-dist run inui-put --cluster node.yaml
#
# Nothing listens beyond loopback.
jobqueue:
  local:
    cores: null    # all that the affinity mask and the cgroup allow, as inside a SLURM job
    processes: 8   # null gives one for every 8 cores, or one a core if the job has your functions
