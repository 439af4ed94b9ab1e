"""python -m benchmarks [SECTION ...] [--scratch FOLDER]"""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

# Those that need the simulated universe take its folder.
ON_UNIVERSE = ("factor", "pairs", "scaling", "all_pairs", "nightly", "whole_universe")
SECTIONS = (
    *ON_UNIVERSE,
    "paper",
    "accuracy",
    "links",
    "leads",
    "forecasts",
    "pooling",
    "covariances",
    "forecast_speed",
    "day_ends",
    "drifting_beta",
    "daily",
    "daily_speed",
    "small_job",
    "ingest",
    "small_files",
    "events",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--scratch", type=Path, help="keep the simulated universe here, for reuse")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}")
    from threadpoolctl import threadpool_info

    import_module("numpy")
    blas = ", ".join(
        f"{lib['internal_api']} {lib.get('architecture')}" for lib in threadpool_info()
    )
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {blas}"
    )
    with TemporaryDirectory(prefix="mqdist-benchmarks-") as temporary:
        for name in args.sections or SECTIONS:
            print(f"\n## {name}\n", flush=True)
            section = import_module(f"benchmarks.{name}")
            if name in ON_UNIVERSE:
                from benchmarks.universe import simulated

                section.main(simulated(args.scratch or Path(temporary)))
            else:
                section.main()


if __name__ == "__main__":
    main()
