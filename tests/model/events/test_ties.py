"""Times that were cut to a grid draw a warning, and its remedy removes the bias."""

import warnings

import numpy as np
import pytest

from mqdist import events


def test_ties_are_reported_and_spreading_them_restores_the_norm():
    exact = events.simulate(events.Hawkes(0.5, n_H=0.5, beta=2), 20_000, seed=0)
    tied = events.Events(np.floor(exact.times[0] * 3) / 3, exact.duration)
    with pytest.warns(UserWarning, match=r"tied.*spread\(0\.3333\)"):
        biased = events.fit(tied).model.n_H.item()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        truth, mended = (events.fit(each).model.n_H.item() for each in (exact, tied.spread(1 / 3)))
    assert abs(mended - truth) < 0.02 and truth - biased > 0.05


def test_spreading_keeps_signs_and_stays_within_the_duration():
    spread = events.Events([[1.0, 1.0, 3.0], []], 3, signs=[[1, -1, 1], []]).spread(1)
    assert np.floor(spread.times[0]).tolist() == [1, 1, 2]
    assert spread.signs[0].tolist() == [1, -1, 1]
