#!/bin/sh
# Start one single-threaded worker for each core of this host, or for each GiB if those are fewer.
#     worker.sh tls://HOST:8786 [options of dask worker]
set -eu
: "${1:?usage: worker.sh tls://HOST:8786 [options]}"
# Keep freed arrays in the process: faulting their pages in again is slow.
export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=16777216
size=$(python -c 'from mqdist.execution.cluster import local_size; print(*local_size(None))')
exec dask worker --protocol tls --nworkers "${size% *}" --nthreads 1 --memory-limit "${size#* }" \
    --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
