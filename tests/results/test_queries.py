import numpy as np
import pandas as pd
import pytest

import mqdist
from mqdist import InputError, Process
from mqdist.model.zhawkes import exponential_kernels, quadratic_kernel
from tests.support import decaying

NAMES = ["=SUM(A1)", "B", "C"]


@pytest.fixture(scope="module")
def series():
    sums = [[0.5, 0, 0], [0.2, 0.4, 0], [0, 0, 0.3]]
    return mqdist.simulate(
        Process([0.5, 0.4, 0.7], decaying(sums, 10, 0.3), assets=NAMES), days=500, seed=0
    )


@pytest.fixture(scope="module")
def kernels(series):
    return mqdist.fit(series, lags=10, sectors={"one": ["B", "C"]})


def test_matrix_and_table_hold_the_sums(kernels):
    np.testing.assert_allclose(kernels.mq.matrix("zumbach"), (kernels["k"] ** 2).sum("lag"))
    np.testing.assert_allclose(kernels.mq.matrix(own=True), kernels["phi_self"].sum("lag"))
    table = kernels.mq.sums().set_index(["target", "source", "kind", "effect"])
    assert table.index.is_unique and len(table) == 3 * 3 + 6 * 7
    row = table.loc["B", "C", "leverage", "cross"]
    assert row["value"] == pytest.approx(float(kernels["leverage"][1, 2].sum()))
    assert row["se"] == kernels["leverage_sum_se"][1, 2]
    assert len(kernels.sel(target="B", source="C").mq.sums()) == 7


def test_q_values_are_benjamini_hochberg(kernels):
    family = kernels.mq.sums().query("kind == 'leverage' and effect == 'cross'").sort_values("p")
    stepped = family["p"].to_numpy() * 6 / np.arange(1, 7)
    np.testing.assert_allclose(family["q"], np.minimum.accumulate(stepped[::-1])[::-1])


def test_the_true_link_comes_first(kernels):
    assert kernels.mq.links().iloc[0][["target", "source", "kind"]].tolist() == [
        "B",
        NAMES[0],
        "hawkes",
    ]
    assert len(kernels.mq.links(fdr=1e-6)) == 1


def test_by_sector(kernels):
    row = (
        kernels.mq.by_sector().set_index(["sector", "kind", "effect"]).loc["one", "hawkes", "cross"]
    )
    values = kernels["phi_sum"].values[[1, 1, 2, 2], [0, 2, 0, 1]]
    assert row.tolist() == pytest.approx([values.mean(), values.std(ddof=1), 4])
    assert set(kernels.mq.by_sector({"B": "x", "C": "y"})["sector"]) == {"x", "y"}


def test_change_is_ordered_by_size(kernels):
    moved = kernels.copy(deep=True)
    moved["leverage_sum"][2, 1] -= 0.3
    first, second = moved.mq.change(kernels).iloc[:2].itertuples()
    assert (first.target, first.source, first.kind, second.change) == ("C", "B", "leverage", 0)
    assert first.change == pytest.approx(-0.3)


def test_shapes_recover_exact_curves(kernels):
    exact, lag = kernels.copy(deep=True), np.arange(1.0, 11)
    exact["phi"][0, 0], exact["phi"][0, 1] = 0.2 * lag**-0.7, -0.1 * np.exp(-0.25 * lag)
    exact["K"][1, 1] = quadratic_kernel(*exponential_kernels(0.5, 0.3, 0.1, 0.2, 10))
    shapes = exact.mq.shapes().set_index(["target", "source", "shape"])
    assert shapes.loc[NAMES[0], NAMES[0], "power_law"].tolist() == pytest.approx(
        [0.2, 0.7, 1], rel=0.01
    )
    assert shapes.loc[NAMES[0], "B", "exponential"].tolist() == pytest.approx(
        [-0.1, 0.25, 1], rel=0.01
    )
    fitted = exact.mq.zhawkes().set_index(["target", "source"]).loc["B", "B"]
    assert fitted.tolist() == pytest.approx([0.5, 0.3, 0.1, 0.2], rel=1e-3)


def test_exports_round_trip_and_names_stay_text(kernels, tmp_path):
    kernels.mq.export(tmp_path / "sums.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "sums.parquet"), kernels.mq.sums())
    kernels.mq.export(tmp_path / "k.csv", "leverage")
    written = pd.read_csv(tmp_path / "k.csv")
    np.testing.assert_allclose(written["value"], kernels["leverage"].values.ravel())
    assert written["target"][0] == "'=SUM(A1)"


def test_mistakes_get_a_remedy(kernels, tmp_path):
    for query, message in [
        (lambda: kernels.mq.matrix("hawks"), "Did you mean 'hawkes'"),
        (lambda: kernels.mq.export(tmp_path / "sums.xls"), ".csv or .parquet"),
        (lambda: kernels.mq.simulate(), "choose one"),
        (lambda: kernels.drop_vars("sector").mq.by_sector(), "no sectors"),
    ]:
        with pytest.raises(InputError, match=message):
            query()
