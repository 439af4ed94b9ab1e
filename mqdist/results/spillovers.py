"""Spillovers and responses as tables."""

import numpy as np
import pandas as pd

from mqdist.model.forecasts import spillovers
from mqdist.results.equations import Fitted
from mqdist.results.labels import as_names
from mqdist.schema.errors import InputError
from mqdist.schema.section import suggest

MOST_MINUTES = 30_000  # a month of 24-hour sessions
FROM_OTHERS, TO_OTHERS, NET, BASELINE = "from others", "to others", "net", "baseline"


def spillover_table(fitted: Fitted, direct: bool, lags: int | None) -> pd.DataFrame:
    system, names = fitted.system(), fitted.targets
    shares = spillovers.direct_shares(system, _count("lags", lags, fitted.lags))
    shares = shares if direct else spillovers.total_shares(shares)
    others = shares - np.diag(shares.diagonal())
    received, given = others.sum(1), others.sum(0)
    columns = {BASELINE: 1 - shares.sum(1)} if direct else {}
    columns[FROM_OTHERS] = received
    table = np.full((len(names) + 2, len(names) + len(columns)), np.nan)
    table[:-2] = np.column_stack([shares, *columns.values()])
    table[-2:, : len(names)] = given, given - received
    table[-2, -1] = received.mean()
    return pd.DataFrame(
        table,
        pd.Index([*names, TO_OTHERS, NET], name="target"),
        pd.Index([*names, *columns], name="source"),
    )


def response_table(fitted: Fitted, source: str, size: float, minutes: int | None) -> pd.DataFrame:
    system, names, (source,) = fitted.system(), fitted.targets, as_names([source])
    if source not in names:
        raise InputError(f"There are no kernels for {source!r}. {suggest(source, names)}")
    if not np.isfinite(size):
        raise InputError(f"size={size} is not a shock. Give standard deviations, such as -3.")
    minutes = _count("minutes", minutes, max(300, 2 * fitted.lags))
    path = spillovers.response(system, names.index(source), size, minutes)
    return pd.DataFrame(
        path.T, pd.RangeIndex(1, minutes + 1, name="minute"), pd.Index(names, name="target")
    )


def _count(name: str, given: int | None, default: int) -> int:
    if given is not None and not (
        isinstance(given, int | np.integer) and 1 <= given <= MOST_MINUTES
    ):
        raise InputError(f"{name}={given!r} must be a whole number from 1 to {MOST_MINUTES:,}.")
    return default if given is None else int(given)
