"""Formats that are not read, recognised so that the refusal can name them and a remedy."""

import re

from mqdist.ingestion.formats.dialect import encoding_of
from mqdist.ingestion.formats.table import NoTableError
from mqdist.schema.errors import InputError

_CONVERT = "Save it as Parquet or CSV, or pass its DataFrame to write_bars"
# What may well hold bars, and so is never passed over in an archive.
_DATA = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or netCDF file. {_CONVERT}",
    rb"DBN[\x01-\x09]": "Databento's binary DBN. Convert it to CSV or Parquet, with "
    "DBNStore.to_parquet of their library or `dbn --csv --map-symbols`",
    rb"7z\xbc\xaf": "a 7z archive. Unpack it",
    rb"Rar!": "a RAR archive. Unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it",
    rb"(?s:.{257})ustar": "a tar archive. Unpack it",
    rb"FEA1": "a Feather file of version 1. Save it again with a current pyarrow",
    rb"SQLite format 3|(?s:.{8})DUCK[\x00-\x1f@-F]\0": f"a database. Query it. {_CONVERT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is not safe to load unasked. {_CONVERT}",
    rb"\x93NUMPY": f"a NumPy array. {_CONVERT}",
    rb"ORC[\x00-\x1f]|Obj\x01": f"an ORC or Avro file. {_CONVERT}",
    rb"MATLAB \d|<stata_dta>|RD[XA][23]\n|X\n\0\0\0|\0{12}\xc2\xea\x81\x60": "a MATLAB, Stata, R "
    f"or SAS file. {_CONVERT}",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
}
_NO_BARS = "no line with a time stamp and a price was found"
_MARKUP = re.compile(rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|error>)")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def refuse_if_unreadable(head: bytes) -> None:
    for magic, what in _DATA.items():
        if re.match(magic, head):
            raise InputError(f"this is {what}.")
    if _MARKUP.match(head):
        words = " ".join(re.sub(r"<[^>]*>?", " ", head.decode(errors="replace")).split())
        raise NoTableError(
            f"{_NO_BARS}: this is a web page or XML, which says {words[:120]!r}. If a download "
            "failed, fetch it again. Otherwise save its table as CSV."
        )
    binary = head.startswith(b"%PDF") or len(_CONTROL.findall(head)) > max(2, len(head) / 50)
    if binary and not encoding_of(head).startswith(("utf-16", "utf-32")):
        raise NoTableError(
            f"{_NO_BARS}: this is a binary file of an unknown format. Export it as CSV or Parquet "
            "with the program that wrote it, or leave it out of the pattern."
        )
