"""Forecasts of raw returns in the factor layout, when each stock's β drifts after the fit."""

from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mqdist
from benchmarks.measure import table
from mqdist.jobs.job import Job
from mqdist.schema.catalog import Catalog
from tests.universes import universe

STOCKS, DAYS, FITTED_DAYS = 15, 400, 150
SESSION = {"start": "09:30", "end": "16:00", "bar_minutes": 5}
MODELS = {
    "Fixed β": {"drifting_beta": False},
    "Default": {},
    "`memory`, not pooled, fixed β": {"memory": True, "pooling": False, "drifting_beta": False},
    "`memory`, not pooled": {"memory": True, "pooling": False},
    "`memory`": {"memory": True},
}


def main() -> None:
    rows = []
    with TemporaryDirectory() as folder:
        for drift, (name, keys) in product((0.0, 0.03), MODELS.items()):
            simulated = universe(STOCKS, DAYS, drift=drift)
            bars, truth = simulated.drop_vars("sigma2"), simulated["sigma2"]
            store, later = Path(folder, str(len(rows))), {"day": slice(FITTED_DAYS, None)}
            mqdist.write_bars(bars, store, session=SESSION)
            model = {"layout": "factor", "factors": ["INDEX"], "lags": 20, **keys}
            catalog = Catalog(
                store=str(store), session=SESSION, prepare={"window": 30}, model=model
            )
            with Job(catalog).holding() as job:
                job.calibrate(until=bars["day"].values[FITTED_DAYS - 1].astype("M8[D]").item())
            h = mqdist.open_kernels(store).mq.forecast(bars)["variance"]
            ratio = (truth / h).isel(later).drop_sel(asset="INDEX")
            by_stock = ratio.mean(["day", "minute"]).values
            loss = (ratio - np.log(ratio) - 1).mean().item()
            rows.append(
                [drift, name, f"{loss:.4f}", f"{by_stock.min():.2f} to {by_stock.max():.2f}"]
            )
    table(["β's step a day", "Model", "Loss against the true variance", "Stocks' mean r²/h"], rows)
