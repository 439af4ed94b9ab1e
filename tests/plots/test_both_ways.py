import numpy as np
import pytest

import mqdist
from tests.plots.test_figures import curves, grid, words


@pytest.mark.parametrize(
    ("options", "stem"), [({}, "phi"), ({"kind": "zumbach", "own": True}, "zumbach_self")]
)
def test_a_panel_shows_its_cell_forwards_and_backwards(series, options, stem):
    kernels = mqdist.fit(series, lags=6, time_reversal=True)
    figure = mqdist.plots.both_ways(kernels, **options)
    cell, axes = kernels.sel(target="C", source="A"), grid(figure, 4)
    expected = [cell[f"{stem}_forward"], cell[f"{stem}_backward"]]
    np.testing.assert_array_equal(curves(axes[2, 0]), expected)
    assert [text.get_text() for text in figure.legends[0].texts] == ["forward", "backward"]
    assert words(axes[3, 0]) == ["failed"]
