"""A folder of vendor files with its store."""

from mqdist.ingestion.load.sources import ingest
from mqdist.ingestion.load.survey import survey, unread_bytes
from mqdist.jobs.repair import repair
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import Location
from tests.ingestion.support import HOUR, NY, save

WINDOW = Session.parse(HOUR, "")
REMOVE = {"absent_rows": "remove"}


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


DAMAGES = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-9]),
    "flipped": flip_a_bit,
}


class Project:
    def __init__(self, folder):
        self.files, self.path, self.keys = folder / "files", folder / "store", {}

    @property
    def store(self):
        return Location.of(self.path)

    @property
    def sources(self):
        return [Source(**{"files": f"{self.files}/**/*.csv", "timezone": NY} | self.keys)]

    def save(self, name, bars):
        return save(bars, self.files / f"{name}.csv")

    def ingest(self, session=WINDOW, **options):
        if options.get("full"):
            repair(self.store)
        return ingest(self.store, session, self.sources, **{"client": None, **options})

    def download(self, name, bars):
        self.save(name, bars)
        return self.ingest()

    def has_news(self):
        return unread_bytes(survey(self.store, WINDOW, self.sources, "", False), WINDOW) is not None
