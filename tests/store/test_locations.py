"""URLs, and an FTP server whose errors must not pass for absence."""

import ntpath
import os
import threading

import pytest
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

import mqdist
from mqdist.store.location import Location
from tests.ingestion.support import HOUR, NY, contents, make_bars

ES = make_bars(["2024-03-07"])


def test_file_urls(tmp_path, monkeypatch):
    folder = tmp_path / "my data"
    assert Location.of(folder.as_uri()).url == str(folder)
    (literal := tmp_path / "100%25").mkdir()
    assert Location.of(f"file://{literal}/store").url == str(literal / "store")
    with monkeypatch.context() as windows:
        windows.setattr(os, "path", ntpath)
        found = Location.of("file:///C:/My%20Data/store").url
    assert found == r"C:\My Data\store"


@pytest.fixture(params=["MLSD", "LIST"])
def server(tmp_path, request):
    """`replies` maps a command and the end of its path to an error."""

    class Handler(FTPHandler):
        authorizer, replies = DummyAuthorizer(), {}

        def process_command(self, command, path, *more, **keys):
            if command == "MLSD" != request.param:
                return self.respond("500 Unknown command.")
            for (commands, end), reply in self.replies.items():
                if command in commands and str(path).endswith(end):
                    return self.respond(reply)
            return super().process_command(command, path, *more, **keys)

    Handler.authorizer.add_user("me@firm", "p@ss/w:rd", str(tmp_path), perm="elradfmw")
    server, done = FTPServer(("127.0.0.1", 0), Handler, IOLoop()), threading.Event()

    def serve():
        while not done.is_set():
            server.serve_forever(timeout=0.01, blocking=False)
        server.close_all()

    Handler.url = f"ftp://me%40firm:p%40ss%2Fw%3Ard@127.0.0.1:{server.address[1]}"
    (thread := threading.Thread(target=serve)).start()
    yield Handler
    done.set()
    thread.join()


@pytest.mark.parametrize("reply", ["451 Local error.", "550 Permission denied."])
def test_only_a_listing_that_lacks_a_file_shows_it_absent(server, reply):
    folder = Location.of(server.url) / "a"
    assert (folder / "b/c").read() is None and (folder / "b").names() == []
    (folder / "b/c d").write(b"content")
    assert (folder / "b").names() == ["c d"]
    server.replies = {("RETR", "c d"): reply, ("MLSD LIST", "b"): reply}
    for ask in ((folder / "b/c d").read, (folder / "b").names, (folder / "b/c d").remove):
        with pytest.raises(mqdist.StoreError, match=reply[:3]) as caught:
            ask()
        assert "ss" not in str(caught.value).partition("127.0.0.1")[0]


def test_an_error_reply_is_not_taken_for_an_empty_store(server, tmp_path):
    keys = {"timezone": NY, "session": HOUR}
    mqdist.write_bars(ES, tmp_path / "store", asset="ES", **keys)
    (tmp_path / "store/lock").unlink(missing_ok=True)
    before = contents(tmp_path / "store/bars")
    server.replies = {("RETR", "manifest.json"): "451 Local error."}
    with pytest.raises(mqdist.StoreError, match="451"):
        mqdist.write_bars(ES, f"{server.url}/store", asset="NQ", **keys)
    assert contents(tmp_path / "store/bars") == before
