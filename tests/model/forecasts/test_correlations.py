"""The correlation model, against a plain twin, finite differences and simulated truths."""

import numpy as np
import pytest

from mqdist.model.forecasts.correlations import mixture
from mqdist.model.forecasts.correlations.long_run import LongRun
from mqdist.model.forecasts.correlations.mixture import CAP, Correlations
from mqdist.model.forecasts.correlations.shares import SCALES, Shares
from mqdist.model.forecasts.garch import gaussian_loss


def shocks(matrices, rng, dof=None):
    z = (np.linalg.cholesky(matrices) @ rng.standard_normal((*matrices.shape[:-1], 1)))[..., 0]
    return z if dof is None else z * np.sqrt((dof - 2) / rng.chisquare(dof, (*z.shape[:-1], 1)))


def sectors(assets, market, within):
    """Two sectors. `market` may have any shape, which comes first."""
    same = np.arange(assets) % 2 == np.arange(assets)[:, None] % 2
    matrices = np.asarray(market)[..., None, None] + within * same
    return np.where(np.eye(assets, dtype=bool), 1, matrices)


def forecasts(z, model=None):
    """(day, minute, asset, asset), from z (day, minute, asset)."""
    model, found = model or Correlations(z.shape[2], np.ones(z.shape[1], int)), []
    for day in z:
        for some, stretch, _ in model.advance(day):
            found.append(stretch.covariance(np.arange(z.shape[2]), np.ones(day[some].shape)))
        model.end_day()
    return np.concatenate(found).reshape(*z.shape, -1)


def twin(model, z, weights):
    """One day's correlation matrices, a bar at a time, from the equation as it is written."""
    (full, market, sector, rest), (_, _, B, S) = Shares.of(weights), model.long_run
    means, found = [model.products.copy(), model.factors.copy(), model.squares.copy()], []
    products, factors, squares = means
    for x, g in zip(z.clip(-CAP, CAP), model.clock, strict=True):
        above, below, F = max(g - 1, 0), max(1 / g - 1, 0), np.zeros(factors.shape[1:])
        F[0, 0] = market @ [*factors[:, 0, 0], 1, above]
        F[1:, 1:] = np.tensordot(sector[:-2], factors[:, 1:, 1:], 1)
        F[1:, 1:] += (sector[-2] + sector[-1] * below) * np.eye(len(F) - 1)
        D = np.diag(np.sqrt(rest[:-2] @ squares + rest[-2] + rest[-1] * below))
        Q = np.tensordot(full, products, 1) + B @ F @ B.T + D @ S @ D
        found.append(Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())))
        if np.isfinite(x).all():
            f = np.linalg.lstsq(B, x)[0]
            e, f = np.minimum((x - B @ f) ** 2 / S.diagonal(), CAP**2), f.clip(-CAP, CAP)
            for mean, new in zip(means, [np.outer(x, x), np.outer(f, f), e], strict=True):
                mean += ((new - mean).T / SCALES).T
    return np.array(found)


@pytest.fixture
def trained():
    """A model that has seen some days, and the next day."""
    market = np.tile(np.linspace(0.1, 0.5, 130), (9, 1))
    z = shocks(sectors(5, market, 0.45), np.random.default_rng(0), dof=4)
    z[:, 60:70] = np.nan
    forecasts(z[:-1], model := Correlations(5, np.ones(130, int)))
    assert model.long_run.loadings.shape == (5, 2)
    return model, z[-1]


def test_matrices_and_books_are_those_of_a_plain_twin(trained):
    model, z = trained
    expected, rng = twin(model, z, np.concatenate(model.shares)), np.random.default_rng(1)
    h, books = rng.lognormal(size=z.shape), np.array([[1, 1, 1, 1, 1], [0, 2, -1, 0, 0.5]])
    expected *= np.sqrt(h[:, :, None] * h[:, None])
    for some, stretch, _ in model.advance(z):
        np.testing.assert_allclose(stretch.covariance(np.arange(5), h[some]), expected[some])
        variance = np.einsum("bi,tij,bj->bt", books, expected[some], books)
        np.testing.assert_allclose(stretch.books(books, h[some]), variance)


def test_the_weights_follow_the_gradient_of_the_likelihood(trained, monkeypatch):
    (model, z), traded = trained, np.isfinite(trained[1]).all(1)
    weights = np.concatenate(model.shares)

    def likelihood(weights):
        return -0.5 * gaussian_loss(twin(model, z, weights), z.clip(-CAP, CAP))[traded].sum()

    steps = 1e-6 * np.eye(len(weights))
    expected = [(likelihood(weights + d) - likelihood(weights - d)) / 2e-6 for d in steps]
    monkeypatch.setattr(mixture, "GOLDEN", 0)  # so every bar is sampled
    model.evidence.fade(0)
    list(model.advance(z))
    found = model.evidence.target - model.evidence.information @ weights
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_longer_horizons_follow_the_expected_path_of_the_means():
    shares, lengths = Shares.prior(6), np.array([1, 2, 37])
    own = shares.full + shares.market[:-2]
    means, path = np.array([3.0, 2.0, 0.5, 1.2]), []
    ahead = shares.ahead(lengths)
    found = (ahead.full + ahead.market[:, :-2]) @ means + ahead.market[:, -2]
    for _ in range(37):
        path.append(own @ means + 1 - own.sum())
        means = means + (path[-1] - means) / SCALES
    np.testing.assert_allclose(found, [np.mean(path[:n]) for n in lengths])


@pytest.mark.parametrize("assets", [2, 20])
def test_it_gains_most_of_what_moving_correlations_offer_and_loses_little_without(assets):
    rng, bars = np.random.default_rng(2), np.arange(80 * 60).reshape(80, 60)
    moving = 0.35 + 0.2 * np.sin(bars / 150) + np.linspace(-0.1, 0.1, 60)
    for market in (moving, np.full(bars.shape, 0.35)):
        true = sectors(assets, market, 0.25)
        z = shocks(true, rng)
        ours, best, constant = (
            gaussian_loss(R[40:].reshape(-1, assets, assets), z[40:].reshape(-1, assets)).mean()
            for R in (forecasts(z), true, np.broadcast_to(true.mean((0, 1)), true.shape).copy())
        )
        assert ours - best < (0.6 * (constant - best) if market is moving else 0.01 * assets)


def test_missing_bars_keep_a_matrix_positive_definite_and_near_the_truth():
    true, rng = sectors(6, 0.3, 0.5), np.random.default_rng(3)
    z = shocks(np.broadcast_to(true, (60, 60, 6, 6)), rng, dof=6)
    z[:45, :, 0] = z[50:55, :, [1, 3]] = z[20] = np.nan  # a new listing, a halt, a holiday
    z[..., 2][rng.random((60, 60)) < 0.4] = np.nan
    found = forecasts(z)
    assert np.linalg.eigvalsh(found).min() > 0.01
    assert abs(found[55:].mean((0, 1)) - true).max() < 0.1
    assert abs(found[54, :, 1, 3].mean() - true[1, 3]) < 0.1  # while both are absent


def test_copies_lone_assets_and_contradictions_stay_positive_definite():
    x = np.random.default_rng(4).standard_normal((30, 60, 1))
    contradicting = np.concatenate([x, x, x], 2)
    contradicting[0::3, :, 0] = contradicting[1::3, :, 1] = contradicting[2::3, :, 2] = np.nan
    contradicting[1::3, :, 2] *= -1
    for z in (x, np.concatenate([x, x, -x, 0 * x, np.nan * x], 2), contradicting):
        assert np.linalg.eigvalsh(forecasts(z)).min() > 1e-7


def test_the_long_run_matrix_keeps_sectors_and_sheds_noise():
    true = sectors(60, 0.2, 0.3)
    z = shocks(np.broadcast_to(true, (150, 60, 60)), np.random.default_rng(5))
    found, book = LongRun.of(*LongRun.sums(z)).matrix, (-1.0) ** np.arange(60)
    assert book @ found @ book == pytest.approx(np.mean((z / z.std(0) @ book) ** 2), rel=0.05)
    sample, ours = (np.trace(np.linalg.solve(R, true)) / 60 for R in (np.corrcoef(z.T), found))
    assert ours - 1 < (sample - 1) / 5
