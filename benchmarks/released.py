"""Whether this checkout gives the numbers of release 0.2.0 on the NSE data.

python -m benchmarks.released OTHER/.venv/bin/python [CASE ...] [--keep FOLDER]
"""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import table
from tests.formats import released
from tests.support import NSE

# Of a variable's largest value. Features are summed in single precision.
ROUNDING = 1e-4


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="of an environment with the release installed")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(released.CASES))
    parser.add_argument("--keep", type=Path, help="keep the release's numbers here, for reuse")
    parser.add_argument("--nse", type=Path, default=NSE, help="the folder of the NSE files")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(released.CASES):
        parser.error(f"no case {min(unknown)!r}")
    cases, nse = args.cases or list(released.CASES), args.nse.absolute().as_posix()
    with TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        theirs = {key: v for path in folder.glob("*.npz") for key, v in np.load(path).items()}
        if missing := [case for case in cases if f"{case}/phi" not in theirs]:
            output = folder / f"{missing[0]}.npz"
            subprocess.run([args.python, released.__file__, output, nse, *missing], check=True)
            theirs |= np.load(output)
    ours, rows, worst = released.all_numbers(nse, cases), [], 0.0
    for case in cases:
        errors = {
            key.split("/")[1]: released.difference(ours.get(key), values)
            for key, values in theirs.items()
            if key.startswith(f"{case}/")
        }
        beyond = [name for name, error in errors.items() if error > ROUNDING]
        rows.append([case, len(errors), max(errors.values()), ", ".join(beyond)])
        worst = max(worst, *errors.values())
    table(["Case", "Arrays", "Largest relative difference", "Beyond rounding"], rows)
    return int(worst > ROUNDING)


if __name__ == "__main__":
    sys.exit(main())
