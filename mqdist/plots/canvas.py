"""Figures, labels and scales, without pyplot's global state."""

from __future__ import annotations

from functools import partial
from io import BytesIO
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mqdist.schema.arrays import Array
from mqdist.schema.errors import InputError, optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

Scale = Literal["auto", "log", "linear"]
BLUE, GREY, RED = "#1f5fa8", "#6b7280", "#b3261e"
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
DPI = 130
LONGEST_LABEL, MOST_NAMES = 24, 32


def module(name: str) -> Any:
    return optional(f"matplotlib.{name}", "plot")


def new_figure(width: float, height: float, title: str) -> Figure:
    figure = module("figure").Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title, fontsize=11, fontweight="bold", wrap=True)
    # A notebook shows a bare Figure only after pyplot has been imported.
    figure._repr_png_ = partial(png, figure, 100)
    return figure


def png(figure: Figure, dpi: int = DPI) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def panels(
    rows: int, columns: int, title: str, xlabel: str, sharey: bool | Literal["col"] = True
) -> tuple[Figure, Array]:
    width, height = (3.0, 2.1) if columns < 4 else (2.1, 1.6)
    figure = new_figure(max(columns * width + 0.8, 5.4), max(rows * height + 1.1, 3.6), title)
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=sharey)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.grid(color="#e5e7eb", linewidth=0.6)
        ax.set_axisbelow(True)
    figure.supxlabel(xlabel, fontsize=9)
    return figure, axes


def literal(name: object) -> str:
    """A name that fits a label, and that matplotlib will not read as mathematics."""
    text, half = str(name), LONGEST_LABEL // 2
    if len(text) > LONGEST_LABEL:
        text = f"{text[: half - 1]}…{text[-half:]}"
    return text.replace("$", r"\$")


def note(ax: Axes, text: str, *, colour: str = GREY, centre: bool = False) -> None:
    place: dict[str, Any] = (
        {"x": 0.5, "y": 0.5, "ha": "center", "va": "center"}
        if centre
        else {"x": 0.98, "y": 0.97, "ha": "right", "va": "top"}
    )
    ax.text(s=text, color=colour, fontsize=8, transform=ax.transAxes, **place)


def band(ax: Axes, x: Array, centre: Array, half_width: Array) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.fill_between(x, centre - half_width, centre + half_width, **BAND)
    ax.plot(x, centre, color=BLUE, linewidth=1.4, marker="." if len(x) < 16 else "")


def set_scales(ax: Axes, scale: Scale, usual: str, values: Array, noise: Array) -> None:
    """Scale an axes and those that share with it. `usual` names the axes that "auto" makes log.

    A log axis turns linear at the size of the `noise` wherever `values` or their bands reach
    zero, so that nothing is hidden and noise is not stretched over decades.
    """
    if scale not in ("auto", "log", "linear"):
        raise InputError(f'scale={scale!r} is unknown. Use "auto", "log" or "linear".')
    log = {"auto": usual, "log": "xy", "linear": ""}[scale]
    ticker = module("ticker")
    if "x" in log:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter(_plain)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    known = np.isfinite(values)
    if "y" in log and values[known].any():
        noise = np.nan_to_num(np.broadcast_to(noise, known.shape)[known])
        _log_values(ax, values[known], noise, insist=scale == "log")
    ax.minorticks_off()


def _log_values(ax: Axes, values: Array, noise: Array, insist: bool) -> None:
    low, high = (values - noise).min(), (values + noise).max()
    largest = max(high, -low)
    positive = low > 1e-3 * largest
    smallest = low if positive else max(np.quantile(noise, 0.9), 1e-3 * largest)
    first, last = np.ceil(np.log10(smallest / 1.5)) - positive, np.ceil(np.log10(largest))
    if largest < max(5 * smallest, 2 * 10**first) and not insist:
        return  # so narrow a range reads better on a linear axis
    ticks = np.outer(10 ** np.arange(first, last + 1), [1, 3] if last - first < 3 else [1])
    if positive:
        ax.set_yscale("log")
        ax.set_yticks(ticks.ravel())
        ax.set_ylim(low / 1.3, high * 1.5)
    else:
        ax.set_yscale("symlog", linthresh=10**first, linscale=0.7)
        ax.set_yticks(np.sort([*-ticks.ravel(), 0, *ticks.ravel()]))
        ax.set_ylim(min(1.3 * low, -0.3 * 10**first), max(1.5 * high, 0.3 * 10**first))
    ax.yaxis.set_major_formatter(_plain)


def _plain(value: float, position: float) -> str:
    return f"{value:g}".replace("-", "−")


def label_dates(axis: Axis) -> None:
    dates = module("dates")
    locator = dates.AutoDateLocator(minticks=2, maxticks=6)
    axis.set_major_locator(locator)
    # Each label is a whole date, so none depends on an offset in the corner.
    formats = ["%Y", "%b\n%Y", *["%d %b\n%Y"] * 4]
    axis.set_major_formatter(
        dates.ConciseDateFormatter(
            locator, formats=formats, zero_formats=formats, show_offset=False
        )
    )


def label_names(axis: Axis, names: Array, label: str) -> None:
    """Name every row of an image, or as many as stay legible."""
    step = -(-len(names) // MOST_NAMES)
    axis.set_ticks(range(0, len(names), step), [literal(name) for name in names[::step]])
    axis.set_tick_params(labelsize=8, length=2)
    axis.set_label_text(label + f" (one in {step} is named)" * (step > 1), fontsize=9)
