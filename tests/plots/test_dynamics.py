import numpy as np
import pytest

import mqdist
from mqdist import InputError
from mqdist.plots.dynamics import memory_kernels, report_figures, response_paths, spillover_map
from tests.support import mild

pytest.importorskip("matplotlib")


@pytest.fixture(scope="module")
def series():
    series = mqdist.simulate(mild(3, lags=5, cross=0.3), days=100, minutes=60, seed=0)
    return series.assign_coords(asset=["$A$", "_B", "C"])


@pytest.fixture(scope="module")
def kernels(series):
    return mqdist.fit(series, lags=5, layout="joint", memory=True)


def test_the_figures_draw_the_numbers_of_the_tables(kernels):
    scales, weights = memory_kernels(kernels).axes[0].lines[-1].get_data()
    np.testing.assert_array_equal(scales, kernels["scale_minutes"])
    np.testing.assert_allclose(weights, kernels["memory_phi"][0, 0])
    written = [
        int(text.get_text().replace("−", "-")) for text in spillover_map(kernels).axes[0].texts
    ]
    table = 100 * kernels.mq.spillovers().to_numpy()
    np.testing.assert_allclose(written, table[np.isfinite(table)], atol=0.5)
    (ax,) = response_paths(kernels, "_B").axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100 * kernels.mq.response("_B")["_B"])
    assert len(ax.get_legend().texts) == 3


def test_a_report_says_why_it_has_no_spillovers(series, kernels):
    figures, why = report_figures(kernels, [])
    assert (len(figures), why) == (4, None)
    pairs = mqdist.fit(series, lags=5)
    figures, why = report_figures(pairs, [])
    assert not figures and "one pair" in why
    with pytest.raises(InputError, match="no memory equation"):
        memory_kernels(pairs)
