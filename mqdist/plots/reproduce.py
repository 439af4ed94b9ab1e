"""The figure of an Appendix A experiment: true against recovered kernels."""

from typing import Any

import numpy as np

from mqdist.reproduce import recovery as by
from mqdist.reproduce.recovery import Outcome
from mqdist.schema.errors import optional

DOTS = {"linestyle": "none", "marker": "o", "markersize": 3}
TRUTH = {"color": "black", "linewidth": 3.5, "alpha": 0.3}


def figure(outcome: Outcome) -> Any:
    """A matplotlib `Figure`, with a panel for each kernel and one for the covariance of events."""
    experiment = outcome.experiment
    kernels = {"phi": "φ + k²", "k": "k"} if experiment.quadratic else {"phi": "φ"}
    panels = [(kernel, cell) for kernel in kernels for cell in experiment.cells]
    count = len(panels) + experiment.in_event_time
    rows = 1 if count < 4 else 2
    size = max(4.2 * count / rows, 7.5), 3.1 * rows + 1.2
    drawing = optional("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    axes = drawing.subplots(rows, count // rows, squeeze=False).ravel()
    for ax, (kernel, cell) in zip(axes, panels, strict=False):
        _kernel(ax, outcome, kernel, experiment.cells[cell])
        ax.set_title(", ".join(filter(None, [kernels[kernel], cell])))
    if experiment.in_event_time:
        _covariance(axes[-1], outcome)
    for ax in axes:
        ax.set_xlabel("Lag (minutes)")
        ax.spines[["top", "right"]].set_visible(False)
    drawing.suptitle(experiment.title)
    handles = axes[0].get_legend_handles_labels()
    drawing.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return drawing


def _kernel(ax: Any, outcome: Outcome, kernel: str, cell: tuple[int, int]) -> None:
    styles: dict[tuple[str, str], dict[str, Any]] = {
        (by.PAPER, outcome.papers_data): {"color": "C1", **DOTS},
        (by.SMOOTHED, outcome.papers_data): {"color": "C3"},
        (by.WEIGHTED, outcome.observable_data): {"color": "C0"},
        (by.LIKELIHOOD, outcome.observable_data): {"color": "C2", "linestyle": "--"},
        (by.WEIGHTED, by.COUNTS): {"color": "C9"},
        (by.EXACT, by.TIMES): {"color": "C4", "linestyle": ":"},
    }
    true = getattr(outcome.truth, kernel)[cell]
    lag = np.arange(1, len(true) + 1)
    # The truth sets the scale, or a fit that diverges would flatten every other line.
    low, high = -0.5 * true.max(), 1.6 * true.max()
    ax.plot(lag, true, label="truth", **TRUTH)
    hidden = 0
    for one in outcome.recovered:
        if style := styles.get((one.method, one.data)):
            values = getattr(one, kernel)[cell]
            ax.plot(lag, values, label=one.label, linewidth=1.3, **style)
            hidden += ((values < low) | (values > high)).sum()
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, low), min(top, high))
    if hidden:
        box = {"facecolor": "white", "edgecolor": "none"}
        note = f"{hidden} off the scale"
        ax.text(0.98, 0.97, note, transform=ax.transAxes, ha="right", va="top", bbox=box)


def _covariance(ax: Any, outcome: Outcome) -> None:
    experiment = outcome.experiment
    lag = np.arange(1, experiment.lags + 1)
    if not experiment.quadratic:
        n, beta = experiment.truth.n_H.item(), experiment.truth.beta.item()
        theory = n * beta * (2 - n) / (2 * (1 - n)) * np.exp(-beta * (1 - n) * lag)
        ax.plot(lag, theory, label="theory", **TRUTH)
    for (data, values), colour in zip(outcome.covariances.items(), ("C5", "C6", "C8"), strict=True):
        ax.plot(lag, values, label=data, color=colour, **DOTS)
    ax.set_title("Covariance of activity")
    ax.legend(frameon=False)
