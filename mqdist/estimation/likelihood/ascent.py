"""Climb each equation's log-likelihood by Fisher scoring, halving a step that goes down."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from mqdist.estimation.likelihood import densities
from mqdist.estimation.likelihood.forms import DECAY_SPREAD, Decaying, ShapeFree
from mqdist.estimation.regression.inference import describe
from mqdist.estimation.regression.lagged import Lagged
from mqdist.estimation.regression.moments import Contribution, Moments
from mqdist.estimation.regression.scoring import POISSON
from mqdist.estimation.weighted import (
    features_of,
    from_moments,
    pilot_contribution,
    within_day_variables,
)
from mqdist.model.contract import OK, Block, Equations, Estimate, Total
from mqdist.schema.arrays import Array
from mqdist.schema.settings import Model

MAX_PASSES = 60  # each reads all the data
# Stop when a step promises less than this: every estimate is then within 0.2 standard errors.
LEAST_GAIN = 0.02
SECANTS = 5  # how many of the latest steps correct the curvature
DEGENERATE = 'dof is on its bound, as when many returns are zero: try distribution = "poisson"'


@dataclass
class Point:
    """One equation at its best parameters so far, and the step proposed from there."""

    parameters: Array  # with the Student tail last
    free: Array  # False for the parameters of a source that was left out
    covariance: Array
    step: Array | float = 0.0
    objective: float = -np.inf
    log_likelihood: float = np.nan
    gain: float = np.inf
    passes: int = 0
    trail: list[tuple[Array, Array]] = field(default_factory=list)  # parameters and their scores


def estimate(equations: Equations, total: Total, model: Model) -> Estimate:
    count, members = equations.shape
    features = features_of(model, members)
    contribution = pilot_contribution(equations, model, features)
    sums = total(contribution, keep=True)
    pilot, for_pools = contribution.unpack(sums), contribution.for_pools(sums)
    (start, _, status), weighted = from_moments(pilot, features, model.min_days)
    student = model.distribution == "student" or (model.distribution is None and total.squared)
    with np.errstate(invalid="ignore", divide="ignore"):
        tails = densities.starting_tail(pilot, start)
    form: ShapeFree | Decaying = ShapeFree(features)
    if model.form != "basis":
        form = Decaying(model, members)
        start = form.nearest(weighted, start[:, 0])
    start, free = np.c_[start, tails], status[:, form.member] == OK
    unknown = np.full((start.shape[1],) * 2, np.nan)
    points = [Point(start[n], free[n], unknown) for n in range(count)]

    climbing = [n for n in range(count) if status[n, 0] == OK]
    for _ in range(MAX_PASSES):
        if not climbing:
            break
        moving = [points[n] for n in climbing]
        _take_steps(moving, equations[climbing], total, form, student, model.cap)
        climbing = [n for n in climbing if not points[n].gain < LEAST_GAIN]

    found = _report(points, form, status, pilot, student)
    for n in climbing:
        status[n, status[n] == OK] = f"not converged in {MAX_PASSES} passes"
    for n in np.flatnonzero(found["dof"] <= (1 + 1e-6) / densities.HEAVIEST_TAIL).tolist():
        status[n, status[n] == OK] = DEGENERATE
    # A few extreme minutes carry much of the likelihood's information on an absent effect, and
    # its own tests reject far too often. The pilot's weights bound every minute's share.
    within = within_day_variables(model)
    tests = {name: v for name, v in weighted.items() if name.endswith("_p") or name in within}
    lost = {"cap_loss": np.zeros(count)} if student else {}
    return found | tests | for_pools | lost | {"status": status}


def _on_squared_returns(contribution: Contribution, block: Block) -> Array:
    return contribution(replace(block, variance=None))


def _take_steps(
    points: list[Point],
    equations: Equations,
    total: Total,
    form: ShapeFree | Decaying,
    student: bool,
    cap: float,
) -> None:
    """One pass over the data, at each point's proposal. A proposal that is no better is halved.

    The pass gives A = Σ w x xᵀ and b = Σ w x y, in the coefficients θ. With J = ∂θ/∂parameters,

        score = Jᵀ (b − A θ),   information = Jᵀ A J,   next step = information⁻¹ score

    each with the prior on the decays added. The covariance is the sandwich of the information
    around the covariance of the days' scores, so it holds even if the density is wrong.
    """
    trials = np.array([point.parameters + point.step for point in points])
    linearised = [form.linearise(trial[:-1]) for trial in trials]
    theta = np.array([at.theta for at in linearised])
    dof = 1 / trials[:, -1] if student else np.full(len(points), POISSON)
    cap = np.inf if student else cap  # the Student law itself bounds what one minute can do
    features = list(map(cache(Lagged), (at.bases for at in linearised)))
    contribution = Contribution(equations, features, cap, steps=np.c_[theta, dof])
    sums = total(partial(_on_squared_returns, contribution) if student else contribution)
    moments = contribution.unpack(sums)
    values = densities.log_likelihood(moments, trials[:, -1] if student else None)
    precision = form.is_decay / DECAY_SPREAD**2

    for n, (point, trial, at) in enumerate(zip(points, trials, linearised, strict=True)):
        point.passes += 1
        away = trial[:-1] - form.usual
        objective = values[n] - precision @ away**2 / 2
        if not objective > point.objective:
            point.step /= 2
            continue
        here, jacobian = moments[n : n + 1], at.jacobian * point.free
        score = jacobian.T @ (here.vector - here.matrix @ at.theta)[0] - precision * away
        information = jacobian.T @ here.matrix[0] @ jacobian
        ridge = 1e-10 * information.diagonal() + precision + ~point.free
        information += np.diag(ridge)
        inverse = np.linalg.inv(information)
        point.trail = [*point.trail[-SECANTS:], (trial[:-1], score)]
        curvature = _curvature(information, point.trail) if form.is_decay.any() else information
        step = np.linalg.solve(curvature, score)
        point.parameters, point.objective, point.log_likelihood = trial, objective, values[n]
        point.gain = score @ step / 2
        point.step = np.r_[step / np.abs(step[form.is_decay]).max(initial=1), 0]
        scatter = jacobian.T @ here.score_covariance[0] @ jacobian + np.diag(precision)
        point.covariance = np.pad(inverse @ scatter @ inverse, (0, 1))
        if student:
            # The variance is linear in the amplitudes, so the tail moves them all in proportion.
            tail, amplitudes = densities.tail_step(here, trial[-1:]), trial[:-1] * ~form.is_decay
            point.step += np.r_[(tail.stretch - 1) * amplitudes, tail.tail - trial[-1]]
            point.gain += tail.gain[0]
            direction = np.r_[tail.slope * amplitudes, 1]
            point.covariance += tail.variance * np.outer(direction, direction)


def _curvature(information: Array, trail: list[tuple[Array, Array]]) -> Array:
    """The information, with BFGS updates from the latest steps.

    For a step s over which the score fell by y: I ← I + y yᵀ / sᵀy − (I s)(I s)ᵀ / sᵀ I s.
    Where a parametric form is the wrong shape, the information alone overshoots and zigzags.
    """
    for (before, score_before), (after, score_after) in pairwise(trail):
        step, fall = after - before, score_before - score_after
        expected = information @ step
        if step @ fall > step @ expected > 0:
            gained, lost = np.outer(fall, fall), np.outer(expected, expected)
            information = information + gained / (step @ fall) - lost / (step @ expected)
    return information


def _report(
    points: list[Point], form: ShapeFree | Decaying, status: Array, pilot: Moments, student: bool
) -> Estimate:
    """The kernels at each point's parameters, with errors by the delta method."""
    parameters = np.array([point.parameters for point in points])
    joint = np.array([point.covariance for point in points])
    parameters, tail, covariance = parameters[:, :-1], parameters[:, -1], joint[:, :-1, :-1]
    if isinstance(form, ShapeFree):  # all equations share their bases
        found = describe(parameters, covariance, status, pilot, form.bases, tested=False)
    else:
        each = []
        for n in range(len(points)):
            one, (bases, theta, jacobian) = slice(n, n + 1), form.linearise(parameters[n])
            spread = jacobian @ covariance[one] @ jacobian.T
            each.append(describe(theta[None], spread, status[one], pilot[one], bases, tested=False))
        found = {name: np.concatenate([e[name] for e in each]) for name in each[0]}
        found |= form.decays(parameters, covariance)
    dof = 1 / tail if student else np.full(len(tail), np.nan)
    return found | {
        "log_likelihood": np.array([point.log_likelihood for point in points]),
        "passes": np.array([point.passes for point in points]),
        "dof": dof,
        "dof_se": dof**2 * np.sqrt(joint[:, -1, -1]),
    }
