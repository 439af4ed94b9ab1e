import argparse
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from mqdist import InputError
from mqdist.cli import reproduce
from mqdist.events import Hawkes
from mqdist.plots.reproduce import figure
from mqdist.reproduce import recovery as by
from mqdist.reproduce import report
from mqdist.reproduce.experiments import EXPERIMENTS


def parser():
    built = argparse.ArgumentParser()
    reproduce.add_arguments(built)
    return built


def command(folder, *words):
    options = ["--output", str(folder), "--days", "100", "--runs", "1"]
    return reproduce.run(parser().parse_args([*options, *words]))


def worst(runs, method, data):
    return max(report.worst_errors(runs, method, data))


@pytest.fixture(scope="module")
def busy():
    return by.repeat(EXPERIMENTS["hawkes-high"], days=1000, runs=1, seed=0)


@pytest.fixture(scope="module")
def pair():
    return by.repeat(EXPERIMENTS["qgarch-2d"], days=200, runs=1, seed=0)


def test_the_truth_is_discrete_and_truncated(busy):
    geometric_sum = 0.7 * 0.04 * (1 - np.exp(-0.04 * 80)) / np.expm1(0.04)
    assert busy[0].truth.phi.sum() == pytest.approx(geometric_sum)


def test_bars_bias_the_kernel_at_a_high_rate_where_counts_and_times_do_not(busy):
    assert worst(busy, by.LIKELIHOOD, by.RANGE) > report.RECOVERED
    assert worst(busy, by.WEIGHTED, by.COUNTS) < report.RECOVERED
    assert worst(busy, by.EXACT, by.TIMES) < report.RECOVERED


def test_the_covariance_of_counts_follows_the_theory_that_is_drawn(busy):
    pytest.importorskip("matplotlib")
    lines = {line.get_label(): line.get_ydata() for line in figure(busy[0]).axes[-1].lines}
    assert lines["counts"].sum() == pytest.approx(lines["theory"].sum(), rel=0.1)


def test_each_cell_of_a_pair_is_read_from_the_right_equation(pair):
    # On the true variance the regression has no noise, and only its basis is approximate.
    found, truth = pair[0].by(by.WEIGHTED, by.TRUE_VARIANCE), pair[0].truth
    np.testing.assert_allclose(found.parameters, truth.parameters, rtol=0.05)
    np.testing.assert_allclose(found.baseline, [1.2, 0.8], rtol=0.05)
    tables = {table.title: table for table in report.tables(pair)}
    assert tables["2D quadratic GARCH, B → A"].rows[0][2:7] == ["1.2", "0.1", "0.1", "0.15", "0.1"]


@pytest.mark.slow
def test_the_method_of_moments_recovers_a_quadratic_model_with_mild_feedback():
    mild = replace(EXPERIMENTS["qgarch-low"], truth=Hawkes(0.1, 0.4, 0.06, 0.1, 0.05))
    assert report.verdict(by.repeat(mild, days=1000, runs=1, seed=0)) == "reproduces"


@pytest.mark.parametrize(
    ("claimed", "scales", "expected"),
    [
        (True, (1.1, 2, 2), "reproduces"),
        (True, (2, 1.1, 2), "reproduces only with smoothing"),
        (True, (np.nan, 2, 1.1), "reproduces only with least squares"),
        (True, (2, 2, 2, 1.1), "reproduces only with a joint solve"),
        (True, (2, 2, 2), "does not reproduce"),
        (False, (2, 2, 2), "reproduces"),
        (False, (2, 1.1, 2), "does not reproduce"),
    ],
)
def test_the_verdict_follows_what_was_measured(pair, claimed, scales, expected):
    (run,) = pair
    recovered = [
        replace(run.truth, method=method, data=by.TRUE_VARIANCE, K=scale * run.truth.K)
        for method, scale in zip(
            (by.PAPER, by.SMOOTHED, by.LEAST_SQUARES, by.JOINT), scales, strict=False
        )
    ]
    run = replace(run, experiment=replace(run.experiment, claimed=claimed), recovered=recovered)
    assert report.verdict([run]) == expected


@pytest.mark.slow
def test_every_experiment_is_in_the_help_and_gives_a_table_and_a_figure(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    assert command(tmp_path) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "report.md").read_text("utf-8")
    for name, experiment in EXPERIMENTS.items():
        assert name in "".join(parser().format_help().split())
        assert experiment.title in printed
        assert f"## {experiment.title}" in page
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_tables_print_without_matplotlib_and_the_seed_fixes_them(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    tables = []
    for seed in "112":
        assert command(tmp_path, "garch", "--seed", seed) == 0
        _, remedy, rest = capsys.readouterr().out.partition('pip install ".[plot]"')
        assert remedy and "likelihood, exponential" in rest
        tables.append(rest)
    assert tables[0] == tables[1] != tables[2]
    assert [path.name for path in tmp_path.iterdir()] == ["report.md"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["garhc"], "No experiment is named 'garhc'"),
        (["--days", "5"], "--days must be at least 100"),
        (["--runs", "0"], "--runs must be at least 1"),
        (["--seed", "-1"], "--seed must be at least 0"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        command(tmp_path, *words)


def test_an_output_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="Choose another --output"):
        command(tmp_path / "taken")


def test_the_command_is_light_to_import():
    code = "import sys, mqdist.cli.reproduce; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
