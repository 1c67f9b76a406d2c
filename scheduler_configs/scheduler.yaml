# A Dask scheduler that is already running
#
#     mlmc-dist run inui-put --cluster scheduler.yaml
#
# It and its workers need the same version of mlmc_dist. The run leaves them running.
scheduler-address: tcp://127.0.0.1:8786

# Whoever reaches a scheduler can run code as its owner, so use tls:// beyond loopback:
#
# distributed:
#   comm:
#     require-encryption: true
#     tls:
#       ca-file: ~/dask/ca.pem
#       client:
#         cert: ~/dask/client.pem
#         key: ~/dask/client.key
