"""The paper's method on one simulated pair at 50 lags."""

from itertools import combinations_with_replacement

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import seconds
from mqdist.estimation.paper import estimate
from mqdist.estimation.paper.moments import LaggedProducts
from mqdist.estimation.paper.procedure import GROUPS
from mqdist.estimation.paper.steps import Steps
from mqdist.estimation.paper.structures import Structures
from mqdist.estimation.paper.system import Vector, assemble, right_side
from mqdist.model.contract import Block
from mqdist.model.process import Process
from mqdist.model.simulation import sample_path
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model

DAYS, MINUTES, LAGS = 250, 300, 50
PAIR = np.array([[0, 1], [1, 0]])
EVERY_TERM = ("hawkes", "zumbach", "leverage", "covariance", "cross_trend")


def sample() -> Block:
    process = Process.exponential([0.4, 0.4], [[0.4, 0.1], [0.1, 0.4]], 0.1, 0.03, correlation=0.4)
    path = sample_path(process, DAYS * MINUTES, None, np.random.default_rng(0))
    r, variance = (x.reshape(2, DAYS, MINUTES).astype(np.float32) for x in path[:2])
    return Block(r, variance, np.arange(DAYS))


def columns(block: Block, dtype: type) -> tuple[list[Array], list[Array]]:
    """The five weights and the entries of x, each as (day, minute)."""
    r, variance = block.r.astype(dtype), block.observed_variance.astype(dtype)
    i, j = r[..., LAGS:]
    lagged = [series[:, LAGS - lag : MINUTES - lag] for series in r for lag in range(LAGS + 1)]
    return [*variance[..., LAGS:], i * i, i * j, j * j], [np.ones_like(i), *lagged]


def loops_over_lags(block: Block) -> list[float]:
    weights, x = columns(block, np.float64)
    return [np.mean(w * a * b) for w in weights for a, b in combinations_with_replacement(x, 2)]


def stacked_products(block: Block) -> Array:
    weights, x = (np.stack(rows, axis=1) for rows in columns(block, np.float32))
    total = np.zeros((weights.shape[1] * x.shape[1], x.shape[1]))
    for w, day in zip(weights, x, strict=True):
        total += (w[:, None] * day).reshape(len(total), -1) @ day.T
    return total


def solves(structures: Structures, model: Model) -> None:
    """Assembly, factorisation, the check of the spectrum, and both equations."""
    calibration = Steps(structures, model)
    calibration.spectrum()
    for target in (0, 1):
        calibration.kernels(target, structures)


def dense_system(structures: Structures) -> tuple[Array, Array]:
    """The joint system without K× as one matrix, and both right-hand sides."""
    channels = [(0, 0), (1, 1)]
    system = assemble(structures, channels)
    rights = [right_side(structures, structures.variance_of(i), channels) for i in (0, 1)]
    point, trend = rights[0]
    used = trend != 0

    def flat(vector: Vector) -> Array:
        return np.append(vector.point, vector.trend[used])

    def column(unit: Array) -> Array:
        x = Vector(unit[: point.size].reshape(point.shape), np.zeros_like(trend))
        x.trend[used] = unit[point.size :]
        return flat(system @ x)

    matrix = np.array([column(unit) for unit in np.eye(point.size + used.sum())])
    return matrix, np.transpose([flat(right) for right in rights])


def rows() -> list[tuple[str, float, str, float | None]]:
    """What is timed and its milliseconds, then the same for its baseline."""
    block, moments = sample(), LaggedProducts(PAIR[:1], LAGS, GROUPS)
    sums = moments(block)
    structures = Structures.from_sums(sums[0].sum(0), 2, LAGS)
    matrix, right = dense_system(structures)

    def solve_time(**settings: object) -> float:
        return 1e3 * seconds(lambda: solves(structures, Model(method="paper", **settings)))

    per_day = 1e3 / DAYS
    ours = per_day * seconds(lambda: moments(block))
    loops = per_day * seconds(lambda: loops_over_lags(block), 2)
    stacked = per_day * seconds(lambda: stacked_products(block))
    dense = 1e3 * seconds(lambda: np.linalg.solve(matrix, right), 2)
    whole = 1e3 * seconds(lambda: estimate(PAIR, lambda *_, **__: sums, Model(method="paper")))
    return [
        ("Moments, per day", ours, "NumPy loops over lags", loops),
        ("Moments, per day", ours, "Stacked float32 matrix products", stacked),
        ("Joint solve", solve_time(solve="joint"), f"Dense, {len(matrix)} unknowns", dense),
        ("Joint solve with K×", solve_time(solve="joint", terms=EVERY_TERM), "", None),
        ("Four steps", solve_time(), "", None),
        ("Four steps with K×", solve_time(terms=EVERY_TERM), "", None),
        ("Smoothing, four steps and jackknife", whole, "", None),
    ]


def main() -> None:
    with threadpool_limits(1):
        measured = rows()
    print("| One pair, one core | ms | Baseline | ms | Ratio |\n|---|--:|---|--:|--:|")
    for name, ours, baseline, theirs in measured:
        beside = f"{baseline} | {theirs:.3g} | {theirs / ours:.1f}" if theirs else "| |"
        print(f"| {name} | {ours:.3g} | {beside} |")
