#!/bin/sh
# Make a cluster's TLS certificates, and the Dask settings that require them.
#     make-certificates.sh [FOLDER]
# Dask reads the default folder by itself; for another, set DASK_CONFIG=FOLDER.
set -eu
umask 077
mkdir -p "${1:-$HOME/.config/dask}"
cd "${1:-$HOME/.config/dask}"
if [ -e mqdist-tls.yaml ]; then
    echo "$PWD has certificates already. To replace them, delete mqdist-tls.yaml." >&2
    exit 1
fi

# The authority signs one certificate and its key is deleted, so it can never admit another.
trap 'rm -f mqdist-ca.key' EXIT
certificate() {
    name=$1
    shift
    openssl req -x509 -nodes -days 825 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 \
        -subj "/CN=$name" -keyout "$name.key" -out "$name.pem" "$@"
}
certificate mqdist-ca
certificate mqdist -CA mqdist-ca.pem -CAkey mqdist-ca.key -addext basicConstraints=CA:FALSE

cat > mqdist-tls.yaml <<YAML
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: "$PWD/mqdist-ca.pem"
      scheduler: {cert: "$PWD/mqdist.pem", key: "$PWD/mqdist.key"}
      worker: {cert: "$PWD/mqdist.pem", key: "$PWD/mqdist.key"}
      client: {cert: "$PWD/mqdist.pem", key: "$PWD/mqdist.key"}
YAML
echo "Copy $PWD to the same path on every host."
