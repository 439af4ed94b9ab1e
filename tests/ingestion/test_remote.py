"""Ingest on a Dask cluster, and with files and store on S3."""

import gzip

import fsspec
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from mqdist.ingestion.load.sources import ingest
from mqdist.ingestion.load.survey import survey
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import Location
from tests.ingestion.support import HOUR, NY, assert_bars, contents, make_bars, read, save

WINDOW = Session.parse(HOUR, "")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster, set_as_default=False) as c:
        yield c


@pytest.fixture
def s3(monkeypatch):
    moto = pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    yield {"endpoint_url": f"http://127.0.0.1:{port}", "key": "dummy", "secret": "dummy-secret"}
    server.stop()


@pytest.mark.slow
def test_cluster_gives_the_same_bars_and_fails_cleanly(client, tmp_path):
    for i in range(70):
        save(make_bars(seed=i), tmp_path / f"A{i}.csv")
    (bad := tmp_path / "A0x.csv").write_text("Not found")
    store = Location.of(tmp_path / "store")
    sources = [Source(files=f"{tmp_path}/*.csv", timezone=NY)]
    with pytest.raises(InputError, match=r"A0x\.csv"):
        ingest(store, WINDOW, sources, client=client)
    assert not any(client.processing().values()) and not contents(store.url)

    bad.unlink()
    steps = []
    ingest(store, WINDOW, sources, client=client, progress=lambda *step: steps.append(step))
    xr.testing.assert_identical(open_bars(store.url).compute(), read(sources[0].files)[0])
    assert steps[-1] == ("Storing bars", 5, 5)


@pytest.mark.slow
def test_files_and_store_on_s3(s3):
    fs, bars = fsspec.filesystem("s3", **s3), make_bars()
    fs.mkdir("ingest")
    store = Location.of("s3://ingest/store", s3)
    keys = {"timezone": NY, "storage_options": s3, "absent_rows": "remove"}
    sources = [Source(files="s3://ingest/files/*.gz", **keys)]
    for version in (bars, bars.drop(7)):
        fs.pipe_file("ingest/files/ES.csv.gz", gzip.compress(version.to_csv(index=False).encode()))
        assert ingest(store, WINDOW, sources, client=None).changed
        assert not survey(store, WINDOW, sources, "", False).news
        assert_bars(open_bars(store.url, storage_options=s3), version, "ES")
    stored = fs.cat(fs.glob("ingest/store/bars/**/*.json"))
    assert not any(b"dummy-secret" in content for content in stored.values())
