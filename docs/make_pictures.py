"""Remake the manual's pictures, and what the tutorial prints: python -m docs.make_pictures"""

import shutil
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import mqdist
from docs.follow import followed
from mqdist import plots
from mqdist.cli.demo import DAYS, universe

DOCS = Path(__file__).parent.absolute()
MOST_PIXELS, COLOURS = 820, 256  # as wide as the manual's text, and some 25 kB each


def of_the_demo() -> Iterator[tuple[str, Figure]]:
    """An index that drives a bond and oil."""
    process = universe()
    series = mqdist.simulate(process, days=DAYS, seed=0)
    kernels = mqdist.fit(series, layout="joint")
    grid = plots.kernel_grid(kernels)
    for ax, true in zip(grid.axes, process.phi.reshape(len(grid.axes), -1), strict=True):
        ax.plot(kernels["lag"], true, color="black", linestyle="--", linewidth=1)
    grid.suptitle("Hawkes kernels φ of three simulated assets: fitted, and true (dashed)")
    yield "kernels", grid
    yield "heat-map", plots.heat_map(kernels)
    yield "spillovers", plots.spillover_map(kernels)
    yield "response", plots.response_paths(kernels, "INDEX")
    paper = mqdist.fit(series.sel(asset=["INDEX", "BOND"]), method="paper")
    yield "structures", plots.covariance_structures(paper)


def of_a_trading_day() -> Iterator[tuple[str, Figure]]:
    """Bars with a busy open and close, and a release at 14:00 that moves only the bond."""
    bars = mqdist.simulate(universe(), days=300, bars=True, seed=0)
    minute = xr.DataArray(np.arange(bars.sizes["minute"]), dims="minute")
    release = (bars["asset"] == "BOND") * (minute >= 240) * np.exp(-(minute - 240) / 5)
    shape = 1 + 2 * np.exp(-minute / 30) + np.exp((minute - 300) / 20) + 3 * release
    prices = 100 * (bars[["open", "high", "low", "close"]] / 100) ** np.sqrt(shape)
    yield "profiles", plots.intraday_profiles(prices.assign_attrs(bars.attrs))


def of_stocks() -> Iterator[tuple[str, Figure]]:
    """Twelve stocks whose own feedback differs, and which all feel an index."""
    n_H = np.diag(np.linspace(0.6, 0.3, 13))
    n_H[1:, 0] = 0.15
    names = ["INDEX", *(f"S{n}" for n in range(12))]
    process = mqdist.Process.exponential(1 - n_H.sum(1), n_H, 0.1, assets=names)
    series = mqdist.simulate(process, days=300, seed=0)
    kernels = mqdist.fit(series, layout="factor", factors=["INDEX"])
    yield "cross-section", plots.cross_section(kernels)


def follow_the_tutorial() -> None:
    """It saves its own pictures, and leaves a store of real prices for one more."""
    page = DOCS / "tutorial.md"
    page.write_text(followed(page.read_text(encoding="utf-8")), encoding="utf-8")
    plots.memory_kernels(mqdist.open_kernels("store")).savefig("memory.png")


def main() -> None:
    with TemporaryDirectory() as folder, chdir(folder):
        follow_the_tutorial()
        for name, figure in (*of_the_demo(), *of_a_trading_day(), *of_stocks()):
            figure.savefig(f"{name}.png")
        shutil.rmtree(DOCS / "pictures", ignore_errors=True)
        (DOCS / "pictures").mkdir()
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((MOST_PIXELS, MOST_PIXELS), Image.Resampling.LANCZOS)
            small = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "pictures" / path.name, optimize=True)


if __name__ == "__main__":
    main()
