import numpy as np
import pytest
from scipy import stats

from mqdist.model.forecasts.garch import DCC, GJR, gaussian_loss


@pytest.mark.parametrize("student", [False, True])
def test_gjr_garch_is_that_of_arch(student):
    arch = pytest.importorskip("arch.univariate")
    process = arch.ZeroMean(volatility=arch.GARCH(1, 1, 1), distribution=arch.StudentsT(seed=0))
    r = process.simulate([0.02, 0.03, 0.1, 0.9, 5], 6000)["data"].to_numpy()
    model = arch.arch_model(r, mean="zero", o=1, dist="t" if student else "normal")
    theirs, ours = model.fit(disp="off", backcast=1.0), GJR.fit(r, student=student)
    omega, alpha, gamma, beta = theirs.params[:4]
    np.testing.assert_allclose(ours, [omega, alpha, alpha + gamma, beta], atol=5e-4)
    ahead = theirs.forecast(horizon=20, start=100).variance.to_numpy()[:-1]
    h = ours.variances(r)[101:]
    np.testing.assert_allclose(h, ahead[:, 0], rtol=5e-3)
    np.testing.assert_allclose(ours.mean_ahead(h, 20), ahead.mean(1), rtol=5e-3)


def test_the_loss_is_that_of_the_normal_density_of_the_known_returns():
    rng = np.random.default_rng(0)
    H, r = np.cov(rng.standard_normal((4, 9))), rng.standard_normal((2, 4))
    r[1, 1] = np.nan
    for x, found in zip(r, gaussian_loss(np.array([H, H]), r), strict=True):
        known = np.isfinite(x)
        density = stats.multivariate_normal(cov=H[np.ix_(known, known)]).logpdf(x[known])
        assert found == pytest.approx(-2 * density - known.sum() * np.log(2 * np.pi))


def test_dcc_is_recovered_from_its_own_process():
    target, rng = 0.5 + 0.5 * np.eye(3), np.random.default_rng(1)
    q, z, matrices = target, rng.standard_normal((10_000, 3)), np.empty((10_000, 3, 3))
    for x, R in zip(z, matrices, strict=True):
        R[:] = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
        x[:] = np.linalg.cholesky(R) @ x
        q = 0.02 * target + 0.03 * np.outer(x, x) + 0.95 * q
    loss, variance = DCC(target, 0.03, 0.95).scores(z, z, np.ones(len(z), bool), np.ones(z.shape))
    np.testing.assert_allclose(loss, gaussian_loss(matrices, z))
    np.testing.assert_allclose(variance, matrices.sum((1, 2)))
    np.testing.assert_allclose(DCC.fit(z, np.corrcoef(z.T))[1:], [0.03, 0.95], atol=0.008)
