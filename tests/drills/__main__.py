"""Run mqdist on real parts, and break them: sudo python -m tests.drills [DRILL ...]

Everything runs in new network, mount and process namespaces, so nothing outside can reach it and
nothing outlives it. It needs Linux, root, the `test` extra and these Debian packages:
iproute2 nftables vde-switch vde-wirefilter slurmctld slurmd slurm-client munge cron
"""

import argparse
import os
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

DRILLS = ("hosts", "slurm", "cron", "kills")
ISOLATED = "unshare --net --mount --uts --pid --fork --mount-proc --kill-child"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drills", nargs="*", metavar="DRILL", help=", ".join(DRILLS))
    parser.add_argument("--kills", type=int, default=500, help="how many; default: 500")
    parser.add_argument("--seed", type=int, default=0, help="of the kills' victims and moments")
    parser.add_argument("--folder", type=Path, help="keep the stores and logs here")
    args = parser.parse_args()
    if unknown := set(args.drills) - set(DRILLS):
        parser.error(f"no drill {min(unknown)!r}")
    if os.getppid() != 1 or "MQDIST_DRILL" not in os.environ:
        # The shell is the namespace's first process, which adopts orphans.
        again = ["sh", "-c", '"$@"; exit', "-", sys.executable, "-m", "tests.drills", *sys.argv[1:]]
        os.execvpe("unshare", [*ISOLATED.split(), *again], _own_environment())

    for command in ("ip link set lo up", "hostname localhost", "mount -t tmpfs tmpfs /run"):
        subprocess.run(command.split(), check=True)
    with tempfile.TemporaryDirectory(prefix="mqdist-drills-") as temporary:
        for name in args.drills or DRILLS:
            (folder := (args.folder or Path(temporary)).absolute() / name).mkdir(parents=True)
            for line in import_module(f"tests.drills.{name}").drill(folder, args):
                print(f"{name}: {line}", flush=True)


def _own_environment():
    """Without the caller's proxies, clusters and credentials."""
    foreign = ("AWS_", "DASK_", "SLURM_")
    kept = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
    kept = {k: v for k, v in kept.items() if not k.lower().endswith("_proxy")}
    return kept | {"MQDIST_DRILL": "1", "AWS_EC2_METADATA_DISABLED": "true"}


if __name__ == "__main__":
    main()
