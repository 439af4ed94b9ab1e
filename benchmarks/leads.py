"""How often `leads` lists what is not there and finds what is, and what `time_reversal` costs."""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from zlib import crc32

import numpy as np
import pandas as pd

import mqdist
from benchmarks.measure import table
from tests.placebo import nse_bars
from tests.reversal import LINK, NULLS, UNEQUAL_JUMPS, Pair, jumping, moving, zumbach_sample
from tests.stores import catalog, simulated_bars
from tests.support import NSE

SAMPLES = 100
SUMS = ["forward", "backward", "difference"]


def study(name: str, pair: Pair, days: int, samples: int) -> pd.DataFrame:
    """The Hawkes row of each cell and sample, and whether it is listed: of any kind, or as that."""
    tables = []
    for n in range(samples):
        series = pair.sample([crc32(name.encode()), days, n], days)
        queries = mqdist.fit(series, time_reversal=True).mq
        rows, listed = queries.leads("hawkes", fdr=1), queries.leads()
        tables.append(rows.assign(any=rows["source"].isin(listed["source"]), hit=rows["q"] <= 0.05))
    return pd.concat(tables)


def false_leads(title: str, cases: list[tuple[str, Pair, int, int]]) -> None:
    rows = []
    for name, pair, days, samples in cases:
        cells = study(name, pair, days, samples)
        ours = cells[cells["source"] == "A"]
        means = [*ours[SUMS[:2]].mean(), (ours["difference"] / ours["se"]).mean()]
        shares = [f"{cells[column].mean():.1%}" for column in ("any", "hit")]
        rows.append([name, days, len(cells), *(f"{mean:z.2f}" for mean in means), *shares])
    header = [
        "Days",
        "Cells",
        "Forward",
        "Backward",
        "Difference / se",
        "leads()",
        'leads("hawkes")',
    ]
    table([title, *header], rows)


def nulls() -> None:
    false_leads("No lead; Σφ of A on B", [(*null, 600, SAMPLES) for null in NULLS.items()])


def fooled() -> None:
    cases = [
        ("Jumps that decay; B loads half as much", UNEQUAL_JUMPS, 2500, SAMPLES // 2),
        ("Moving level; a fifth of B's moves come late", Pair(level=moving, late=0.2), 600, 20),
        ("Moving level; B's clock is a minute late", Pair(level=moving, late=1), 600, 20),
    ]
    false_leads("What fools it", cases)


def power() -> None:
    cases = {
        "Moving level": (LINK, SAMPLES),
        "Jumps that decay": (replace(LINK, level=jumping), 30),
        "No level": (replace(LINK, level=None), 30),
        "Moving level, at correlation 0.5": (replace(LINK, correlation=0.5), 30),
    }
    rows = []
    for name, (pair, samples) in cases.items():
        means = study(name, pair, 1000, samples).groupby("source").mean(numeric_only=True)
        shares = [f"{share:.0%}" for column in ("any", "hit") for share in means[column]]
        rows.append([name, samples, *(f"{mean:.2f}" for mean in means.loc["A", SUMS]), *shares])
    header = ["leads()", "its reverse", 'leads("hawkes")', "its reverse"]
    table(["A acts on B with 0.2, for 1,000 days", "Samples", *SUMS, *header], rows)


def trends() -> None:
    rows = []
    for n_Z in (0.15, 0):
        fits = (mqdist.fit(zumbach_sample([1, n], 600, n_Z), time_reversal=True) for n in range(40))
        own = pd.concat(kernels.mq.leads("zumbach", fdr=1, own=True) for kernels in fits)
        passed = [own[way] > 1.645 * own[f"{way}_se"] for way in SUMS[:2]] + [own["q"] <= 0.05]
        rows.append([n_Z, *own[SUMS[:2]].mean(), *(f"{each.mean():.0%}" for each in passed)])
    header = ["Forward", "Backward", "Positive forwards", "Positive backwards", "Listed"]
    table(["Own Zumbach strength, 40 samples of 600 days: n_Z", *header], rows)


def indices() -> None:
    queries = mqdist.fit(mqdist.prepare(nse_bars("index_*")), time_reversal=True).mq
    rows = [
        [f"{row.kind}: {row.source} on {row.target}"]
        + [f"{value:z.3f} ± {error:.3f}" for value, error in sums]
        + [f"{row.q:.2g}"]
        for own in (True, False)
        for row in queries.leads(fdr=1, own=own).sort_values(["kind", "target"]).itertuples()
        for sums in [zip(row[5:8], (row.forward_se, row.backward_se, row.se), strict=True)]
    ]
    table(["NSE indices", *SUMS, "q"], rows)


def cost() -> None:
    """Of whole calibrations on this process's threads, as the least CPU time of three."""
    layouts = {
        "pairs": (16, {}),
        "factor": (64, {"layout": "factor", "factors": ["A000"]}),
        "joint": (6, {"layout": "joint"}),
    }
    rows = []
    for name, (assets, keys) in layouts.items():
        with TemporaryDirectory() as temporary:
            folder, session, least = Path(temporary), {"end": "15:00"}, np.full(2, np.inf)
            catalog(folder, simulated_bars(assets, 1000, 300), session)
            for reverse in (False, True) * 3:
                model = keys | {"lags": 50, "time_reversal": reverse}
                path, start = catalog(folder, None, session, model=model), time.process_time()
                mqdist.calibrate(path, full=True)
                least[int(reverse)] = min(least[int(reverse)], time.process_time() - start)
        rows.append([name, assets, *least, least[1] / least[0]])
    table(["Layout, 1,000 days", "Assets", "Default (s)", "Both ways (s)", "Ratio"], rows)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)  # of floored variances, and the real files' faults
    for section in (nulls, fooled, power, trends, *[indices] * NSE.is_dir(), cost):
        section()
