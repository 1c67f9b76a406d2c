#!/usr/bin/env bash
# The driver as a SLURM job, which carries on after pre-emption and past its wall time
#
#     sbatch driver.sbatch inui-put --store put.zarr --cluster slurm.yaml --workers 64
#
# The arguments are those of `mlmc-dist run`, which must be on the PATH.

#SBATCH --job-name=mlmc-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

if [[ " $*" != *" --store"* ]]; then
    echo "Give --store PATH, or a requeued run would start from nothing." >&2
    exit 2
fi

mlmc-dist run "$@" &
driver=$!

# On SIGTERM the driver checkpoints and cancels its workers. SLURM requeues a job that it
# pre-empts, but not one that runs out of time, so that one asks when USR1 warns it.
expiring=false
trap 'kill -TERM $driver' TERM
trap 'expiring=true; kill -TERM $driver' USR1

# A signal ends `wait` early.
while kill -0 $driver 2>/dev/null; do wait $driver; done
wait $driver
status=$?

if $expiring && ((status != 0)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
