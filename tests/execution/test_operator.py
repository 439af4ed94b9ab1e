"""What an operator sees: exit codes, logs, the summary and the list of runs."""

import json
import os
import pty
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from tests.execution.support import command, finished


def test_the_summary_describes_a_published_run(undisturbed, last_night):
    summary, now, before = undisturbed.summary, undisturbed.kernels(), last_night.kernels()
    assert (summary["outcome"], summary["exit_code"]) == ("published", 0)
    assert (summary["run"], summary["previous_run"]) == (now.attrs["run"], before.attrs["run"])
    assert summary["as_of"] == now.attrs["last_day"]
    assert (summary["cells_fitted"], summary["ingest"]["files_read"]) == (9, 1)
    assert set(summary["seconds"]) == {"start-up", "ingest", "preparation", "kernels", "total"}
    changes = [abs(row["change"]) for row in summary["largest_changes"]]
    assert changes == sorted(changes, reverse=True)
    assert changes[0] >= float(np.abs(now["phi_sum"] - before["phi_sum"]).max()) - 1e-6


def test_a_failed_asset_is_reported_and_the_run_succeeds(fresh, cluster):
    rows = pd.read_parquet(fresh.folder / "bars/0.parquet")
    rows[rows["symbol"] == "A"].tail(120).assign(symbol="NEW").to_parquet(
        fresh.folder / "bars/new.parquet"
    )
    code, _, err = fresh.run("--scheduler", cluster.address)
    assert code == 0 and "WARNING NEW was not fitted" in err
    assert list(fresh.summary["failed_assets"]) == ["NEW"]


def test_nothing_new_exits_0_and_needs_no_cluster(published, tmp_path):
    code, out, _ = published.run("--scheduler", tmp_path / "absent.json")
    assert code == 0 and out.startswith("Nothing new")
    assert published.summary["outcome"] == "nothing new"
    assert len(published.files("runs/*")) == 1


def test_a_failure_replaces_the_last_summary(published):
    published.configure("colour = 1")
    code, _, err = published.run()
    assert code == 2 and err == f"mqdist: error: {published.summary['error']}\n"
    assert (published.summary["outcome"], published.summary["exit_code"]) == ("failed", 2)


def test_a_summary_that_cannot_be_written_does_not_change_the_outcome(published):
    code, _, err = command("run", published.catalog, "--summary", "/dev/full")
    assert code == 0 and "Cannot write the summary" in err


def test_a_missing_store_exits_3_and_is_not_created(fresh):
    for name in ("runs", "calibrate"):
        code, _, err = command(name, fresh.catalog)
        assert code == 3 and "mqdist ingest" in err
    assert not fresh.store.exists()


@pytest.mark.parametrize("subject", ["catalog", "store"])
def test_runs_lists_them_and_marks_the_latest(undisturbed, subject):
    first, second = (folder.name for folder in undisturbed.files("runs/*"))
    listed = json.loads(command("runs", getattr(undisturbed, subject), "--json").out)
    assert [(run["name"], run["latest"]) for run in listed] == [(first, False), (second, True)]
    table = command("runs", getattr(undisturbed, subject)).out
    assert first in table and re.findall(r"(\S+Z) .* latest", table) == [second]


def test_logs_are_plain_lines_off_a_terminal(fresh, cluster):
    _, out, err = fresh.run("--scheduler", cluster.address)
    assert "kernels: 1 of 1" in err and "\x1b" not in out + err
    for line in err.splitlines():
        assert re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} INFO \S", line)


@pytest.mark.slow
def test_a_terminal_gets_progress_bars(fresh, cluster):
    screen, terminal = pty.openpty()
    variables, shown = cluster.variables | {"TERM": "xterm", "PYTHONUTF8": 1}, b""
    with fresh.start(variables=variables, stderr=terminal) as driver:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as file, suppress(OSError):  # EIO marks the end
            while part := file.read(4096):
                shown += part
        assert finished(driver).code == 0
    assert re.search("kernels.*━.*1/1", shown.decode())
    assert b"INFO" not in shown
