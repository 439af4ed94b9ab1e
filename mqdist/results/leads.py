"""The effects that are stronger forwards in time than backwards."""

import pandas as pd
import xarray as xr

from mqdist.results.effects import CELL, adjusted, distinct, effects, term_of
from mqdist.results.labels import fitted_daily
from mqdist.schema.errors import InputError
from mqdist.schema.reversal import contrast_names
from mqdist.schema.terms import HAWKES

COLUMNS = "forward", "backward", "difference", "se", "p", "q", "forward_se", "backward_se"


def why_no_leads(kernels: xr.Dataset) -> str | None:
    if contrast_names(HAWKES)["difference"] in kernels:
        return None
    if fitted_daily(kernels):
        return "Daily bars cannot be fitted backwards in time, so this run cannot tell who leads."
    method = ', with method = "weighted"' * (kernels.attrs.get("method") == "paper")
    return (
        "This run was not fitted backwards in time, so it cannot tell who leads. Pass "
        f"time_reversal=True to fit, or set time_reversal = true in [model] and calibrate{method}."
    )


def contrasts(kernels: xr.Dataset, kind: str | None = None, own: bool = False) -> pd.DataFrame:
    """Every cross effect, or each asset's `own`, with false discoveries controlled among them."""
    if reason := why_no_leads(kernels):
        raise InputError(reason)
    table = distinct(effects(kernels))
    chosen = table["effect"] == ("own" if own else "cross")
    if kind is not None:
        chosen &= table["kind"] == term_of(kernels, kind, own).name
    table = table[chosen]
    table = table.assign(se=table["difference_se"], p=table["lead_p"], q=adjusted(table["lead_p"]))
    return table[[*CELL, *COLUMNS, "days", "status"]].reset_index(drop=True)
