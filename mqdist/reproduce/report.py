"""Tables and findings from the runs of an experiment. Every figure is a median over runs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mqdist.model.contract import OK
from mqdist.reproduce import recovery as by
from mqdist.reproduce.recovery import Outcome, Recovered
from mqdist.schema.table import Table

Runs = Sequence[Outcome]
# The paper judges by eye. Here, kernels are recovered if none has a larger relative error.
RECOVERED = 0.25


def tables(runs: Runs) -> Iterator[Table]:
    """True against recovered values, for each (target, source)."""
    experiment = runs[0].experiment
    for name, cell in experiment.cells.items():
        rows = []
        for same in zip(*([run.truth, *run.recovered] for run in runs), strict=True):
            values = [_values(run, one, cell) for run, one in zip(runs, same, strict=True)]
            medians = {key: np.median([own[key] for own in values]) for key in values[0]}
            numbers = [_percent(v) if "error" in key else f"{v:.3g}" for key, v in medians.items()]
            rows.append([same[0].method, same[0].data, *numbers])
        title = ", ".join(filter(None, [experiment.title, name]))
        yield Table(title, ["Method", "Data", *medians], rows, labels=2)


def _values(run: Outcome, recovered: Recovered, cell: tuple[int, int]) -> dict[str, float]:
    n_H, beta, n_Z, omega = recovered.parameters[cell]
    values = {"Baseline": recovered.baseline[cell[0]], "n_H": n_H, "β": beta}
    if run.experiment.quadratic:
        values |= {"n_Z": n_Z, "ω": omega}
    errors = {f"{name} error": error[cell] for name, error in run.errors(recovered).items()}
    return values | {"Σφ": recovered.phi[cell].sum()} | errors


def _percent(share: float) -> str:
    if not np.isfinite(share):
        return "failed"
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def worst_errors(runs: Runs, method: str, data: str) -> list[float]:
    """The error of each run's worst kernel. A fit that failed has an infinite one."""
    errors = [np.max(list(run.errors(run.by(method, data)).values())) for run in runs]
    return [float(error) if np.isfinite(error) else np.inf for error in errors]


def _worst(runs: Runs, method: str, data: str) -> float:
    return float(np.median(worst_errors(runs, method, data)))


def _remedies(runs: Runs) -> dict[str, float]:
    """The worst error of each variant of the paper's method that was run."""
    tried = {one.method for one in runs[0].recovered}
    names = {by.SMOOTHED: "smoothing", by.LEAST_SQUARES: "least squares", by.JOINT: "a joint solve"}
    return {names[m]: _worst(runs, m, runs[0].papers_data) for m in names if m in tried}


def verdict(runs: Runs) -> str:
    """Whether what the paper says of its method of moments holds in these runs."""
    plain = _worst(runs, by.PAPER, runs[0].papers_data) <= RECOVERED
    remedy = next((name for name, error in _remedies(runs).items() if error <= RECOVERED), None)
    if not runs[0].experiment.claimed:
        return "does not reproduce" if plain or remedy else "reproduces"
    if plain:
        return "reproduces"
    return f"reproduces only with {remedy}" if remedy else "does not reproduce"


def findings(runs: Runs) -> Iterator[str]:
    experiment, errors = runs[0].experiment, worst_errors(runs, by.PAPER, runs[0].papers_data)
    claim = "recovers the kernels" if experiment.claimed else "is biased here"
    spread = f" ({_percent(min(errors))} to {_percent(max(errors))} over runs)" * (len(runs) > 1)
    remedies = ", ".join(f"{_percent(e)} with {name}" for name, e in _remedies(runs).items())
    yield (
        f"The paper says that its method of moments {claim}: this {verdict(runs)}. "
        f"Its worst kernel is off by {_percent(float(np.median(errors)))}{spread}; {remedies}."
    )
    if experiment.in_event_time:
        yield from _binning(runs)
    doubts = Counter(
        (one.label, one.status.partition(":")[0])
        for run in runs
        for one in run.recovered
        if one.status != OK and one.method != by.LEAST_SQUARES
    )
    for (label, status), count in doubts.items():
        yield f'The status of {label} is "{status}" in {count} of {len(runs)} runs.'


def _binning(runs: Runs) -> Iterator[str]:
    experiment, true = runs[0].experiment, runs[0].truth.phi.sum()
    ratio = {
        data: np.median([r.covariances[data].sum() / r.covariances[by.COUNTS].sum() for r in runs])
        for data in (by.RANGE, by.SQUARED)
    }
    binned, exact = (
        np.median([run.by(*key).phi.sum() for run in runs]) / true - 1
        for key in ((by.LIKELIHOOD, by.RANGE), (by.EXACT, by.TIMES))
    )
    yield (
        f"The covariance of the range is {ratio[by.RANGE]:.2f} times that of the event counts, and "
        f"that of r² {ratio[by.SQUARED]:.2f} times. The likelihood's Σφ is off by {binned:+z.0%} "
        f"on bars and by {exact:+z.0%} on exact times."
    )
    yield (
        f"The {experiment.lags} lags hold {true / experiment.truth.spectral_radius:.0%} of the "
        "feedback. A fit to bars credits some of the rest to them."
    )


def summary(results: Mapping[str, Runs]) -> Table:
    rows = []
    for name, runs in results.items():
        first = runs[0]
        keys = [(by.PAPER, first.papers_data), (by.SMOOTHED, first.papers_data)]
        keys += [(method, first.observable_data) for method in (by.WEIGHTED, by.LIKELIHOOD)]
        errors = [_percent(_worst(runs, *key)) for key in keys]
        timed = first.experiment.in_event_time
        errors.append(_percent(_worst(runs, by.EXACT, by.TIMES)) if timed else "")
        claim = "recovered" if first.experiment.claimed else "biased"
        rows.append([name, claim, verdict(runs), *errors])
    header = ["Experiment", "Claim", "Verdict", "Paper", "Smoothed", "Weighted", "Likelihood"]
    return Table("Error of the worst kernel", [*header, "Exact times"], rows, labels=3)
