import numpy as np
import pytest
from scipy import stats

from mqdist import InputError
from mqdist.events import Hawkes, residuals, simulate
from tests.model.events.reference import LINEAR, MODELS, QUADRATIC, QUADRATIC_2D, intensity

LEVEL = 1e-3


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_rescaled_gaps_are_independent_unit_exponentials(model):
    for gaps in residuals(model, simulate(model, 200_000, seed=0)):
        assert stats.kstest(gaps, "expon").pvalue > LEVEL
        assert stats.pearsonr(gaps[1:], gaps[:-1]).pvalue > LEVEL


def test_rescaling_rejects_a_model_that_takes_the_trend_for_hawkes_feedback():
    (gaps,) = residuals(Hawkes(0.2, 0.7, 0.8), simulate(QUADRATIC, 200_000, seed=0))
    assert stats.kstest(gaps, "expon").pvalue < 1e-10


def test_leverage_that_reaches_the_floor_is_simulated_exactly_and_reported():
    model = Hawkes(
        [0.3, 0.2],
        0.1,
        2.0,
        0.05,
        1.0,
        leverage=[[-1.0, -0.3], [0.4, -0.8]],
        gamma=[[1, 2], [3, 1]],
    )
    with pytest.warns(RuntimeWarning, match="held at zero"):
        events = simulate(model, 8000, seed=0)
    step = 0.01
    edges = step * np.arange(800_001)
    for target, times in enumerate(events.times):
        pieces = np.split(edges[1:] - step / 2, 800)
        raw = np.concatenate([intensity(model, events, target, at, memory=15) for at in pieces])
        compensator = np.interp(times, edges[1:], step * np.cumsum(raw.clip(0)))
        assert stats.kstest(np.diff(compensator), "expon").pvalue > LEVEL
        assert (raw < 0).mean() > 0.05
        assert events.floored[target] == pytest.approx((raw < 0).mean(), abs=0.02)


def test_negative_leverage_brings_the_next_event_sooner_after_a_fall():
    events = simulate(Hawkes(0.3, 0.6, 1.0, leverage=-0.4), 20_000, seed=0)
    gaps, fell = np.diff(events.times[0]), events.signs[0][:-1] < 0
    assert stats.mannwhitneyu(gaps[fell], gaps[~fell], alternative="less").pvalue < 1e-10
    assert not events.floored.any()


def test_the_mean_rate_counts_both_kinds_of_feedback_and_signs_are_fair():
    runs = [simulate(QUADRATIC_2D, 20_000, seed=seed) for seed in range(20)]
    rates = [events.counts / events.duration for events in runs]
    assert stats.ttest_1samp(rates, QUADRATIC_2D.mean_rate[None]).pvalue.min() > LEVEL
    rises = np.concatenate([events.signs[1] > 0 for events in runs])
    assert stats.binomtest(rises.sum(), len(rises)).pvalue > LEVEL


def test_a_seed_fixes_the_events_whatever_the_duration():
    long = simulate(LINEAR, 1000, seed=3).times[0]
    for duration in range(1, 200, 5):
        short = simulate(LINEAR, duration, seed=3).times[0]
        np.testing.assert_array_equal(short, long[long < duration])


@pytest.mark.parametrize(
    "model", [Hawkes(1, 1.0), Hawkes(1, 0.6, n_Z=0.5), Hawkes([1, 1], [[0.5, 0.7], [0.6, 0.5]])]
)
def test_explosive_parameters_are_refused(model):
    with pytest.raises(InputError, match="explosive"):
        simulate(model, 10)


def test_too_many_expected_events_are_refused_at_once():
    with pytest.raises(InputError, match=r"are expected.*max_events"):
        simulate(LINEAR, 1e15)


def test_the_cap_stops_exactly_the_runs_that_pass_it():
    model = Hawkes(1)
    counts = [simulate(model, 20, seed=seed).counts[0] for seed in range(50)]
    assert {20, 21} <= set(counts)
    for seed, count in enumerate(counts):
        if count <= 20:
            assert simulate(model, 20, seed=seed, max_events=20).counts == count
        else:
            with pytest.raises(InputError, match=r"By minute.*max_events = 20"):
                simulate(model, 20, seed=seed, max_events=20)
