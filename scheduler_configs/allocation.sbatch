#!/usr/bin/env bash
# One SLURM job of several nodes, with workers on each of them
#
#     sbatch --nodes=3 allocation.sbatch inui-put --store put.zarr
#
# The arguments are those of `mlmc-dist run`, which must be on the PATH. The run saves and stops
# shortly before the wall time, with exit status 3. The same command then carries on.
#
# Without --no-kill, SLURM ends the whole job when one of its nodes fails.

#SBATCH --job-name=mlmc
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --no-kill
#SBATCH --open-mode=append

exec mlmc-dist run --cluster allocation "$@"
