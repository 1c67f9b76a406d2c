# SLURM: worker jobs that are replaced as they end
#
#     mlmc-dist run inui-put --cluster slurm.yaml --workers 64 --dry-run
#     mlmc-dist run inui-put --cluster slurm.yaml --workers 64 --store put.zarr
#
# These are dask-jobqueue's keys, so your site's jobqueue.yaml serves too.
jobqueue:
  slurm:
    # One job. --workers N keeps as many alive as give N cores. Small jobs start sooner.
    cores: 4
    processes: 1          # as many as cores, if the job has your own NumPy functions
    memory: 2GB           # allow 0.5GB a process
    walltime: "00:30:00"  # a job is retired and replaced shortly before this

    queue: null           # the partition
    account: null
    job-extra-directives: []   # such as ["--qos=low", "--constraint=icelake"]

    # The nodes need the same version of mlmc_dist. They never touch the store.
    python: null               # by default, the one that runs the driver
    job-script-prologue: []    # shell commands, such as ["module load python"]

    interface: null       # such as ib0; by default, the address of the driver's host name
    death-timeout: 60     # seconds that a worker looks for the scheduler before it gives up

    # Folders that the nodes share with the driver.
    log-directory: null           # by default ./mlmc-dist-logs, removed if all went well
    shared-temp-directory: null   # for the TLS key while the run lasts; by default the current one
