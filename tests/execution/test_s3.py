"""A store on an S3 server: moto's, in a process of its own on loopback."""

import json
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
import xarray as xr

import mqdist
from mqdist.store import lock, remote
from mqdist.store.location import Location, redact
from tests.execution.support import (
    NO_METADATA,
    S3Server,
    assert_same_kernels,
    command,
    finished,
    started,
)

KEY, SECRET = "DUMMYKEY4TESTS", "dummy/Secret+4Tests"


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with S3Server.started(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def endpoint(server):
    return server.url


@pytest.fixture
def store(endpoint, monkeypatch):
    """In a new bucket."""
    for name, value in NO_METADATA.items():
        monkeypatch.setenv(name, value)
    options = {"endpoint_url": endpoint, "key": KEY, "secret": SECRET}
    bucket = uuid.uuid4().hex
    fsspec.filesystem("s3", **options).mkdir(bucket)
    return Location.of(f"s3://{bucket}/store", options)


def assert_no_credentials(*texts):
    for text in map(str, texts):
        assert KEY not in text and "Secret" not in text


@pytest.mark.slow
def test_two_nights_on_s3_match_those_on_a_disk(fresh, store, cluster):
    local = fresh.copy(fresh.folder.parent / "local")
    fresh.store_at(store.url, store.options, "run = {keep = 1, drift = 1}")
    local.configure("run = {drift = 1}")
    with fresh.start(variables=cluster.variables) as driver:
        first = finished(driver)
    assert first.code == 0, first.err
    assert {line.split()[1] for line in first.err.splitlines()} == {"INFO"}, first.err
    assert local.run("--scheduler", cluster.address).code == 0

    for project in (local, fresh):
        project.deliver(slice(40, 70))
        second = project.run("--scheduler", cluster.address)
        assert second.code == 0, second.err
    assert fresh.summary["ingest"]["files_read"] == 1
    assert fresh.summary["constants_refitted"] == []
    assert "Nothing new" in fresh.run().out

    kernels = mqdist.open_kernels(store.url, storage_options=store.options)
    assert_same_kernels(kernels.load(), local.kernels())
    bars = mqdist.open_bars(store.url, storage_options=store.options)
    xr.testing.assert_equal(bars, mqdist.open_bars(local.store))
    (name,) = (store / "runs").names()
    plain = xr.open_zarr(f"{store.url}/runs/{name}", storage_options=dict(store.options))
    assert (plain["K"].values == kernels["K"].values).all()

    fs, path = store.remote()
    stored = fs.cat(fs.find(path))
    listed = command("runs", fresh.catalog)
    assert name in listed.out
    logs = [(cluster.file.parent / f"{who}.log").read_text() for who in ("scheduler", "workers")]
    assert_no_credentials(first, second, listed, fresh.summary, kernels.attrs, stored, *logs)

    (store / "runs" / name / "K" / "c.0.0.0.0").remove()
    with pytest.raises(mqdist.StoreError, match="missing or damaged"):
        mqdist.open_kernels(store.url, storage_options=store.options).load()


@pytest.mark.parametrize("place", ["options", "url", "environment"])
def test_credentials_work_and_stay_out_of_errors(fresh, store, endpoint, monkeypatch, place):
    options = store.options if place == "options" else {"endpoint_url": endpoint}
    url = store.url.replace("://", f"://{KEY}:{SECRET}@") if place == "url" else store.url
    if place == "environment":
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    given = Location.of(url, options)
    (given / "file").write(b"content")
    assert (store / "file").read() == b"content"

    with pytest.raises(mqdist.StoreError, match="rejected") as caught, given.explained("read"):
        raise PermissionError(f"rejected {KEY} and {SECRET}")
    assert_no_credentials(caught.value, given)

    for bucket in ("absent", "no bucket"):
        fresh.store_at(url.replace(store.url.split("/")[2], bucket), options)
        outcome = fresh.run()
        assert outcome.code == 3 and bucket in outcome.err
        assert_no_credentials(outcome, json.dumps(fresh.summary))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://me:pass@host/a", "sftp://***@host/a"),
        ("s3://key:a/b+c@bucket/a", "s3://***@bucket/a"),
        ("https://token@host/a", "https://***@host/a"),
        ("https://host/a?signature=abc", "https://host/a?***"),
        ("https://host:8080/a@b", "https://host:8080/a@b"),
        ("s3://bucket/a@b/file?.csv", "s3://bucket/a@b/file?.csv"),
    ],
)
def test_only_credentials_are_hidden(url, shown):
    assert redact(url) == shown


HOLDER = """
import json, sys
from mqdist.store import location, lock
lock.LEASE_SECONDS = 1
with lock.locked(location.Location.of(sys.argv[1], json.loads(sys.argv[2]))):
    print("holding", flush=True)
    sys.stdin.read()
"""


def holder(store):
    arguments = [store.url, json.dumps(store.options)]
    return started([sys.executable, "-c", HOLDER, *arguments], stdin=subprocess.PIPE)


def test_a_live_lease_stops_a_second_run_and_a_killed_one_expires(fresh, store, monkeypatch):
    fresh.store_at(store.url, store.options)
    with holder(store) as first:
        assert first.stdout.readline() == "holding\n"
        code, _, err = fresh.run()
        assert code == 4 and "Another run is writing" in err
        first.kill()
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    with lock.locked(store, wait=1) as confirm:
        confirm()
    assert (store / "lock").names() == ["2"]


def test_a_second_run_can_wait_for_the_lease(store, monkeypatch):
    order = []
    with holder(store) as first:
        assert first.stdout.readline() == "holding\n"

        def release(*_):
            order.append("waiting")
            first.stdin.close()

        monkeypatch.setattr(lock.log, "info", release)
        monkeypatch.setattr(lock, "LEASE_SECONDS", 40)
        with lock.locked(store, wait=600):
            assert order == ["waiting"]
            assert (store / "lock" / "1").read() == lock.RELEASED


def test_of_two_runs_that_see_a_free_store_only_one_takes_it(store, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 10)
    newest = lock._newest
    with lock.locked(store):
        stale = iter([0])  # what the second saw just before the first took the lease
        monkeypatch.setattr(lock, "_newest", lambda leases: next(stale, newest(leases)))
        with pytest.raises(mqdist.StoreBusyError), lock.locked(store):
            pass


def test_a_run_whose_lease_was_taken_over_cannot_commit(store):
    with lock.locked(store) as confirm:
        confirm()
        (store / "lock" / "2").write(b"0")
        with pytest.raises(mqdist.StoreBusyError, match="took over"):
            confirm()
    assert (store / "lock" / "2").read() == b"0"


def refusal(code):
    return f"<Error><Code>{code}</Code><Message>Refused by the test</Message></Error>"


@pytest.mark.parametrize(
    ("status", "code"), [(409, "ConditionalRequestConflict"), (412, "PreconditionFailed")]
)
def test_a_lost_race_for_the_lease_is_waited_out(store, server, monkeypatch, status, code):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
    answer = {"status": status, "body": refusal(code)}
    with server.fault("PUT .*/lock/", times=2, **answer), lock.locked(store, wait=60) as confirm:
        confirm()
    with (
        server.fault("PUT .*/lock/", **answer),
        pytest.raises(mqdist.StoreBusyError),
        lock.locked(store),
    ):
        pass


def test_a_refused_delete_is_an_error(store, server):
    for name in ("a", "b"):
        (store / "cache" / name).write(b"old sums")
    # As on AWS, a bulk delete succeeds and lists the keys that it did not delete.
    bulk = {"POST": [200, f"<DeleteResult>{refusal('AccessDenied')}</DeleteResult>"]}
    with server.fault(r"^DELETE|\?delete", status=403, body=refusal("AccessDenied"), methods=bulk):
        for doomed in (store / "cache", store / "cache" / "a"):
            with pytest.raises(mqdist.StoreError, match=r"Cannot delete .* Refused by the test"):
                doomed.remove()
    (store / "cache").remove()
    assert store.names() == []


def test_a_commit_that_arrives_after_a_takeover_is_refused(store, server, monkeypatch):
    def stalled_run():
        with lock.locked(store):
            index.write_json("stalled")

    (index := store / "runs.json").write_json("first")
    with ThreadPoolExecutor() as pool:
        with server.fault("PUT .*/runs.json", hold=True):
            monkeypatch.setattr(lock, "LEASE_SECONDS", 3600)  # so that it never renews
            late = pool.submit(stalled_run)
            server.held()
            monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
            with lock.locked(store, wait=60):
                pass
        with pytest.raises(mqdist.StoreBusyError):
            late.result()
    assert index.read_json() == "first"


def test_a_run_whose_lease_was_taken_over_deletes_nothing(store):
    (store / "file").write(b"the other run's")
    with lock.locked(store), pytest.raises(mqdist.StoreBusyError):
        (store / "lock" / "2").write(b"0")
        (store / "file").remove()
    assert (store / "file").read()


def test_an_upload_whose_answer_is_lost_is_sent_again(store, server, monkeypatch):
    monkeypatch.setattr("mqdist.store.remote.UPLOAD_SECONDS", 2)
    with ThreadPoolExecutor() as pool, server.fault("PUT .*/x/c", hold=True):
        pool.submit((store / "x/c.0").write, b"content").result(60)
        assert server.held() and (store / "x/c.0").read()


def test_a_server_without_conditional_replacement_can_still_commit(store, server):
    (store / "runs.json").write_json(1)
    with server.fault("PUT .*/runs.json", times=1, status=501, body=refusal("NotImplemented")):
        (store / "runs.json").write_json(2)
    assert (store / "runs.json").read_json() == 2


def test_a_lock_that_lets_two_writers_in_is_refused(store, monkeypatch):
    """As below botocore 1.35.69, for which s3fs drops the condition."""
    put = remote._put
    monkeypatch.setattr(remote, "_put", lambda fs, path, content, **_: put(fs, path, content))
    with pytest.raises(mqdist.StoreError, match="cannot be locked"), lock.locked(store):
        pass
    assert (store / "lock" / "1").read() == lock.RELEASED


def test_a_server_that_refuses_a_quoted_tag_can_still_commit(store, server):
    (store / "runs.json").write_json(1)
    with server.fault("PUT .*/runs.json", times=1, status=412, body=refusal("PreconditionFailed")):
        (store / "runs.json").write_json(2)
    assert (store / "runs.json").read_json() == 2
