"""The event-time simulator and likelihood against tick."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits
from tick.hawkes import ModelHawkesExpKernLogLik, SimuHawkesExpKernels

from benchmarks.measure import seconds
from mqdist import events
from mqdist.model.events.likelihood import value_and_gradient

EVENTS, DECAY, REPEATS = 200_000, 0.5, 5
Task = Callable[[], object]


def contests(assets: int) -> Iterator[tuple[str, Task, Task]]:
    # One decay for all kernels, which is all that tick's likelihood takes.
    model = events.Hawkes([0.3] * assets, 0.4 * np.eye(assets) + 0.3 / assets, DECAY)
    duration = float(EVENTS / model.mean_rate.sum())
    record = events.simulate(model, duration, seed=0)
    times, point = list(record.times), np.append(model.baseline, model.n_H)

    def tick_simulation() -> None:
        SimuHawkesExpKernels(
            model.n_H, DECAY, baseline=model.baseline, end_time=duration, seed=1, verbose=False
        ).simulate()

    def tick_likelihood() -> ModelHawkesExpKernLogLik:
        likelihood = ModelHawkesExpKernLogLik(DECAY).fit(times, duration)
        likelihood.loss_and_grad(point)
        return likelihood

    def tick_fit() -> None:
        # tick's own default solver stops with an error on its likelihood, so SciPy's drives it.
        likelihood = ModelHawkesExpKernLogLik(DECAY).fit(times, duration)
        start, bounds = np.full(len(point), 0.1), Bounds(1e-9, np.inf)
        minimize(likelihood.loss_and_grad, start, jac=True, method="L-BFGS-B", bounds=bounds)

    def likelihood() -> object:
        return value_and_gradient(model, record)

    cached = tick_likelihood()
    yield "Simulate", lambda: events.simulate(model, duration, seed=1), tick_simulation
    yield "Likelihood and gradient at a new decay", likelihood, tick_likelihood
    yield "The same, tick reusing a fixed decay", likelihood, lambda: cached.loss_and_grad(point)
    yield (
        "Fit: every decay free, against tick given the true one",
        lambda: events.fit(record),
        tick_fit,
    )


def main() -> None:
    print(f"Linear Hawkes process, {EVENTS:,} events, on one thread.\n")
    print("| Task | Assets | mqdist (ms) | tick (ms) | tick / mqdist |\n|---|--:|--:|--:|--:|")
    with threadpool_limits(1):
        for assets in (1, 2, 5):
            for name, *tasks in contests(assets):
                ours, theirs = (1e3 * seconds(task, REPEATS) for task in tasks)
                print(f"| {name} | {assets} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.2f} |")
