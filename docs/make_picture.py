"""Draw docs/kernels.png: the kernels of the demo's universe, fitted and true."""

from pathlib import Path

import mqdist
from mqdist import plots
from mqdist.cli.demo import DAYS, universe

process = universe()
kernels = mqdist.fit(mqdist.simulate(process, days=DAYS, seed=0), layout="joint")
figure = plots.kernel_grid(kernels)
for ax, true in zip(figure.axes, process.phi.reshape(len(figure.axes), -1), strict=True):
    ax.plot(kernels["lag"], true, color="black", linestyle="--", linewidth=1)
figure.suptitle("Hawkes kernels φ of three simulated assets: fitted, and true (dashed)")
figure.set_size_inches(9, 5.6)
figure.savefig(Path(__file__).with_name("kernels.png"), dpi=110)
