"""Every format from S3, HTTP and FTP servers on this machine, and corrections of the same size."""

import gzip
import io
import os
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pyarrow as pa
import pytest

from mqdist.ingestion.formats.files import find_files
from mqdist.jobs.bars import write_bars
from mqdist.results.bars import open_bars
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source
from mqdist.store import web
from tests.ingestion.support import HOUR, NY, assert_bars, assert_reads, make_bars

BARS = make_bars()
TEXT = BARS.to_csv(index=False)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("ES.csv", TEXT)


FORMATS = {
    "csv": TEXT.encode,
    "txt": lambda: TEXT.encode("utf-16"),
    "csv.gz": lambda: gzip.compress(TEXT.encode()),
    "csv.zst": lambda: pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "csv.bz2": lambda: saved(partial(BARS.to_csv, compression="bz2")),
    "csv.xz": lambda: saved(partial(BARS.to_csv, compression="xz")),
    "zip": lambda: saved(zipped),
    "parquet": lambda: saved(BARS.to_parquet),
    "feather": lambda: saved(BARS.to_feather),
    "xlsx": lambda: saved(BARS.to_excel),
    "json": lambda: BARS.to_json(orient="records", date_format="iso").encode(),
    "jsonl": lambda: BARS.to_json(orient="records", date_format="iso", lines=True).encode(),
}


class Quiet(SimpleHTTPRequestHandler):
    """Sends no ranges and no ETag."""

    def log_message(self, *_):
        pass


class Undated(Quiet):
    def send_header(self, keyword, value):
        if keyword != "Last-Modified":
            super().send_header(keyword, value)


def into(folder):
    def put(name, content):
        path = folder / name
        later = path.stat().st_mtime + 5 if path.exists() else 1.7e9
        path.write_bytes(content)
        os.utime(path, (later, later))

    return put


def http(folder, handler=Quiet):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}", into(folder), {}
        server.shutdown()


def undated_http(folder):
    return http(folder, Undated)


def ftp(folder):
    servers = pytest.importorskip("pyftpdlib.servers")
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()

    Handler.authorizer.add_anonymous(str(folder))
    server, stop = servers.FTPServer(("127.0.0.1", 0), Handler), threading.Event()

    def serve():
        while not stop.is_set():
            server.ioloop.loop(0.01, blocking=False)

    (thread := threading.Thread(target=serve)).start()
    yield f"ftp://127.0.0.1:{server.address[1]}", into(folder), {}
    stop.set()
    thread.join()
    server.close_all()


def s3(_):
    moto = pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_url": url, "key": "dummy", "secret": "dummy"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        (fs := fsspec.filesystem("s3", **options)).mkdir("vendor")
        yield "s3://vendor", lambda name, data: fs.pipe_file(f"vendor/{name}", data), options
    server.stop()


@pytest.fixture(scope="module", params=[http, undated_http, ftp, s3])
def server(request, tmp_path_factory):
    yield from request.param(tmp_path_factory.mktemp("served"))


@pytest.mark.parametrize("ending", FORMATS)
def test_format(server, ending):
    url, put, options = server
    put(f"ES.{ending}", FORMATS[ending]())
    bars = assert_reads(f"{url}/ES.{ending}", BARS, storage_options=options)
    assert bars["asset"].item() == "ES"


def test_a_correction_of_the_same_size_is_noticed(server, tmp_path):
    url, put, options = server
    ingest = partial(write_bars, session=HOUR, timezone=NY, storage_options=options)
    for bars in (BARS, BARS.assign(high=BARS["high"] + 1)):
        put("NQ.csv", bars.to_csv(index=False, float_format="%.2f").encode())
        assert [ingest(f"{url}/NQ*.csv", tmp_path).files_read for _ in range(2)] == [1, 0]
        assert_bars(open_bars(tmp_path), bars, "NQ")


def test_a_large_file_in_parts(server, monkeypatch):
    url, put, options = server
    monkeypatch.setattr("mqdist.ingestion.load.files.PART_BYTES", 1500)
    put("YM.csv", TEXT.encode())
    assert_reads(f"{url}/YM.csv", BARS, storage_options=options)


@pytest.fixture
def unwilling(tmp_path, monkeypatch):
    """A server that answers with the statuses in a list, until none is left."""
    statuses = []

    class Unwilling(Quiet):
        def send_head(self):
            return self.send_error(statuses.pop()) if statuses else super().send_head()

    monkeypatch.setattr(web, "PAUSES", (0, 0, 0))
    for url, put, _ in http(tmp_path, Unwilling):
        put("ES.csv", TEXT.encode())
        yield url, statuses


@pytest.mark.parametrize("name", ["ES.csv", "*.csv"])
@pytest.mark.parametrize("status", [401, 403, 503])
def test_a_refusal_gives_its_status(unwilling, name, status):
    url, statuses = unwilling
    statuses += [status] * 100
    with pytest.raises(InputError, match=f"{url}.*answers HTTP {status}"):
        assert_reads(f"{url}/{name}", BARS)


def test_passing_failures_are_tried_again(unwilling):
    url, statuses = unwilling
    statuses += [500, 502, 503]
    assert_reads(f"{url}/ES.csv", BARS)
    with pytest.raises(InputError, match="No file matches"):
        assert_reads(f"{url}/NQ.csv", BARS)


def test_a_download_has_no_total_time_limit(unwilling):
    [file] = find_files(Source(files=f"{unwilling[0]}/ES.csv"))
    fs = file.pattern.remote()[0]
    timeout = fsspec.asyn.sync(fs.loop, fs.set_session).timeout
    assert (timeout.total, timeout.sock_read) == (None, 300)
