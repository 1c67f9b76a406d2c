# A laptop: threads of one process, which start at once
#
#     mlmc-dist run inui-put --cluster laptop.yaml
#
# Nothing listens beyond loopback.
jobqueue:
  local:
    cores: null    # all that the process may use; a number, or --workers, leaves some free
    processes: 1
