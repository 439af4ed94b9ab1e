"""A folder of vendor files with its store."""

from mqdist.ingestion.load import has_news, ingest
from mqdist.schema.session import Session
from mqdist.schema.source import Source
from mqdist.store.location import Location
from tests.ingestion.support import HOUR, NY, save

WINDOW = Session.parse(HOUR, "")
REMOVE = {"absent_rows": "remove"}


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
        return ingest(self.store, session, self.sources, **{"client": None, **options})

    def download(self, name, bars):
        self.save(name, bars)
        return self.ingest()

    def has_news(self):
        return has_news(self.store, WINDOW, self.sources)
