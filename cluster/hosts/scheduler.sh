#!/bin/sh
# Start the scheduler on this host's address HOST.
#     scheduler.sh HOST [options of dask scheduler]
set -eu
host=${1:?usage: scheduler.sh HOST [options]}
shift
# Restart a frozen worker within two minutes.
export DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL="${DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL:-40s}"
# The dashboard has no login, so it stays on loopback: reach it through an SSH tunnel.
exec dask scheduler --protocol tls --host "$host" --port 8786 \
    --dashboard-address 127.0.0.1:8787 "$@"
