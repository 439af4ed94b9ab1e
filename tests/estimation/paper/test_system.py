"""The assembled system, against the paper's examples and a dense twin."""

import numpy as np
import pytest

from mqdist.estimation.paper.system import Vector, assemble
from tests.estimation.paper.support import ALL_TERMS, Twin, mild, run, simulated, structures_of


@pytest.fixture(scope="module")
def sample():
    r, variance = simulated(mild(5), days=30, minutes=80)
    r = r + 0.1 * (r**2 - 1)  # skewed, so that no odd moment is negligible
    r[0, 3, 20:30] = r[1, 7] = np.nan
    return r, np.where(np.isnan(r), np.nan, (variance + r**2) / 2)


def test_blocks_match_the_examples_for_three_lags(sample):
    r = sample[0][:1]
    system = assemble(structures_of(r, None, 3), [(0, 0)])

    # Unknowns: φ(1..3), L(1..3), then the weights 2K(1,2), 2K(1,3), 2K(2,3). The examples of A2
    # and A5 leave out that factor of 2, and the example of A4 has it in its equations only.
    def column(unknowns):
        trend = np.zeros((3, 2, 1))
        trend[[0, 0, 1], [0, 1, 0], 0] = unknowns[6:]
        image = system @ Vector(unknowns[:6].reshape(2, 3).T, trend)
        return [*image.point.T.ravel(), *image.trend[[0, 0, 1], [0, 1, 0], 0]]

    matrix = np.transpose([column(unit) for unit in np.eye(9)])
    phi, leverage, K = slice(3), slice(3, 6), slice(6, 9)
    twin = Twin(r, None, 3)
    square = twin.column([(0, 0), (0, 0)])

    def moment(*lags, centred=True):
        return np.mean((square - centred * square.mean()) * twin.column([(0, t) for t in lags]))

    C, V = [moment(t, t) for t in range(3)], [moment(t) for t in range(3)]
    D01, D02, D12 = moment(0, 1), moment(0, 2), moment(1, 2)
    P11, P12, P22 = (moment(*lags, centred=False) for lags in [(1, 1), (1, 2), (2, 2)])
    examples = {
        "A1": (phi, phi, [[C[0], C[1], C[2]], [C[1], C[0], C[1]], [C[2], C[1], C[0]]]),
        "A2": (phi, K, [[D01, D02, D12], [0, 0, D01], [0, 0, 0]]),
        "A3": (K, phi, [[D01, 0, 0], [D02, 0, 0], [D12, D01, 0]]),
        "A4": (K, K, [[P11, P12, 0], [P12, P22, 0], [0, 0, P11]]),
        "A5": (leverage, K, [[V[1], V[2], 0], [0, 0, V[1]], [0, 0, 0]]),
        "A1L": (leverage, phi, [[V[0], 0, 0], [V[1], V[0], 0], [V[2], V[1], V[0]]]),
        "AL": (leverage, leverage, square.mean() * np.eye(3)),
    }
    for name, (rows, columns, expected) in examples.items():
        np.testing.assert_allclose(matrix[rows, columns], expected, atol=1e-5, err_msg=name)


def weight(result, target, term):
    """The coefficient of a twin's term in the equation of `target`."""
    (a, s), (b, t) = term[0], term[-1]
    if len(term) == 1:
        return result["leverage"][target, int(a != target), s - 1]
    if a == b:
        return result["K"][target, int(a != target), s - 1, t - 1] * (1 if s == t else 2)
    if "K_cross" not in result:
        return result["phi_cross"][target, 1, s - 1]
    return result["K_cross"][target, 1, s - 1, t - 1]


@pytest.mark.parametrize("solve", ["steps", "joint"])
@pytest.mark.parametrize(
    ("members", "lags", "terms"),
    [
        (2, 4, ALL_TERMS),
        (2, 4, ALL_TERMS[:4]),
        (2, 3, ("hawkes", "covariance", "cross_trend")),
        (2, 3, ("hawkes",)),
        (2, 1, ALL_TERMS),
        (1, 6, ALL_TERMS[:4]),
    ],
)
def test_structured_solve_equals_dense_solve(sample, solve, members, lags, terms):
    r, variance = (x[:members] for x in sample)
    equations = [[0, 1], [1, 0]] if members == 2 else [[0]]
    settings = {"lags": lags, "terms": terms, "solve": solve, "smooth": False, "jackknife": False}
    result, twin = run(r, variance, equations, **settings), Twin(r, variance, lags)

    def block(a, b, whole):
        return [(u, v) for u, v in twin.quadratic(a, b) if whole or u[1] == v[1]]

    for target, sources in enumerate(equations):
        steps = [block(s, s, "zumbach" in terms) for s in sources]
        if members == 2 and "covariance" in terms:
            steps.append(block(*sources, "cross_trend" in terms))
        if "leverage" in terms:
            steps.append(twin.linear())
        together = [[term for step in steps for term in step]]
        dense = twin.solve(target, steps if solve == "steps" else together)
        structured = [weight(result, target, term) for term in dense]
        np.testing.assert_allclose(structured, list(dense.values()), atol=1e-5)

        squares = [np.mean(twin.column([(s, 0)]) ** 2) for s in sources]
        baseline = twin.observed(target).mean() - result["phi_sum"][target] @ squares
        assert result["baseline"][target] == pytest.approx(baseline, abs=1e-5)


def test_published_structures_follow_their_definitions(sample):
    r, variance = sample
    result, twin = run(r, variance, lags=4, jackknife=False), Twin(r, variance, 4)
    y = twin.observed(1) - twin.observed(1).mean()
    now = twin.column([(0, 0)]), twin.column([(1, 0)])
    expected = [
        (result["C"][1, 1, 2], y * twin.column([(0, 3), (0, 3)])),
        (result["D"][1, 0, 3, 0], y * twin.column([(1, 4), (1, 1)])),
        (result["D_cross"][1, 1, 0, 2], y * twin.column([(1, 1), (0, 3)])),
        (result["V"][1, 1, 1], y * twin.column([(0, 2)])),
        (result["covariance"][1, 1], now[0] * now[1]),
        (result["mean_square"][1, 1], now[0] ** 2),
    ]
    for published, products in expected:
        assert published == pytest.approx(products.mean(), abs=1e-5)
    assert result["days"].tolist() == [29, 29]
