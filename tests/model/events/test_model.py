import numpy as np
import pytest

from mqdist import InputError
from mqdist.events import Events, Hawkes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 3, 2], 5), "asset 0 are not sorted: event 2 at 2.0 follows one at 3.0"),
        (([[1], [2, np.nan]], 5), "times of asset 1 must be finite, but entry 1 is nan"),
        (([1, np.inf], 5), "must be finite"),
        (([-1, 2], 5), "between 0 and the duration"),
        (([1, 6], 5), "between 0 and the duration"),
        ((np.array(["2020-01-01"], "M8[D]"), 1e5), "plain numbers"),
        ((np.ones((2, 3)), 5), "flat array"),
        (([1], 0), "duration must be a positive"),
        (([1], np.inf), "duration must be finite"),
        (([1, 2], 5, [1]), "one entry for each"),
        (([1, 2], 5, [1, 0]), r"\+1 or -1"),
    ],
)
def test_bad_events_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Events(*arguments)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"baseline": 0}, "baseline must be positive"),
        ({"baseline": []}, "one for each asset"),
        ({"baseline": 1, "beta": 0}, "beta must be positive"),
        ({"baseline": 1, "n_Z": -0.1}, "n_Z must not be negative"),
        ({"baseline": 1, "leverage": np.nan}, "leverage must be finite"),
        ({"baseline": [1, 1], "n_H": [0.1, 0.2]}, r"n_H has the shape \(2,\)"),
    ],
)
def test_bad_parameters_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        Hawkes(**parameters)
