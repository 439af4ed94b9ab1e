"""What a file's path says about its bars: their asset, and their date if the rows have none."""

import re
from collections.abc import Callable, Collection
from urllib.parse import unquote

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

_EXTENSIONS = (
    r"(\.(csv|tsv|txt|dat|asc|prn|psv|parquet|pq|feather|arrow|ipc|xlsx|xlsm"
    r"|gz|zip|zstd?|bz2|xz|snappy))+$"
)
_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", "(?:0[1-9]|1[0-2])", r"[0-3]\d"
# A date or a month at either end. Six digits alone are left, as they are tickers in Asia.
_DATED = (
    rf"[-_. ]+(to[-_ ])?{_YEAR}[-_.]?{_MONTH}([-_.]?{_DAY}([-_T]?\d{{4}}(\d\d)?)?)?$"
    rf"|^{_YEAR}([-_.]?{_MONTH}[-_.]?{_DAY}|[-_.]{_MONTH})([-_. ]+((trade|quote)s?$)?|$)"
)
_YEARS = rf"(?:^|[-_ ]+)(?P<first>{_YEAR})(?:[-_](?P<last>{_YEAR}))?(?=$|[-_ ])"
_NAMELESS = rf"(sheet|feuil|tabelle|hoja)\d+|part[-.]\d.*|(date|day|month|year)=.*|{_YEAR}|\d\d?|"


def date_in(path: str) -> str | None:
    """The last date in a path, unless its name gives a range."""
    pattern = rf"(?<!\d)({_YEAR})[-_./\\]?({_MONTH})[-_./\\]?({_DAY})(?!\d)"
    dates = re.findall(pattern, path)
    in_name = set(re.findall(pattern, re.split(r"[/\\]", path)[-1]))
    return "-".join(dates[-1]) if dates and len(in_name) < 2 else None


def asset_in(path: str, source: Source, first_years: Callable[[], Collection[int]]) -> str:
    """The asset that a path names, without the period that the file covers."""
    parts = [part for part in re.split(r"[/\\]", path) if part]
    if source.asset_pattern is not None:
        for start in reversed(range(len(parts))):  # the name first, then with its folders
            if (match := re.search(source.asset_pattern, "/".join(parts[start:]))) and match[1]:
                return match[1]
        raise InputError("asset_pattern does not match its path. Correct it in [[source]].")
    for key, _, value in (part.partition("=") for part in parts[:-1]):
        if value and plain(key) in NAMES["asset"]:
            return unquote(value)

    def unless_period(years: re.Match[str]) -> str:
        # Four digits may be a ticker, such as 2020, unless the bars begin in that year.
        period = range(int(years["first"]), int(years["last"] or years["first"]) + 1)
        return "" if any(year in period for year in first_years()) else years[0]

    for part in reversed(parts):
        name = re.sub(_EXTENSIONS, "", part, flags=re.IGNORECASE)
        name = re.sub(_DATED, "", re.sub(_DATED, "", name))
        if (undated := re.sub(_YEARS, unless_period, name)) != name:
            name = undated.lstrip("-_ ")
        ticker = part is parts[-1] and re.fullmatch(r"\d{4}", name)
        if ticker or not re.fullmatch(_NAMELESS, name, re.IGNORECASE):
            return name
    return parts[-1]
