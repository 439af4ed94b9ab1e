"""What a file's path says about its bars: their asset, and their date if the rows have none."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.schema.errors import InputError
from mqdist.schema.source import Source

_EXTENSIONS = (
    r"(\.(csv|tsv|txt|dat|asc|prn|psv|parquet|pq|feather|arrow|ipc|xlsx|xlsm"
    r"|arrows|json|jsonl|ndjson"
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
_MONTH_NAME = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_CODED = re.compile(
    r"(?i)(?<![a-z\d])(?P<root>[a-z\d]+?)[-_ ]?[FGHJKMNQUVXZ](?:20)?\d\d?(?![a-z\d])"
)
_TIMEFRAME = re.compile(r"(?i)[-_ ]M(1|5|15|30)$")
_A_DATE = rf"(?<!\d)({_YEAR})[-_.]?({_MONTH})[-_.]?({_DAY})(?!\d)"
# 202403, 2024-03, Mar24, 24MARFUT, "ES 03-24" and rb2405
_A_MONTH = (
    rf"(?<!\d)(?P<year>{_YEAR})[-_.]?(?P<month>{_MONTH})(?!\d)"
    rf"|(?<![A-Za-z]){_MONTH_NAME}[-_ ]?(?:20)?\d\d(?!\d)|\d\d{_MONTH_NAME}FUT"
    rf"|(?<= ){_MONTH}-\d\d(?!\d)|(?<=[A-Za-z])[0-3]\d{_MONTH}(?!\d)"
)
# The days of a table's first rows, which are worked out only if a name needs them.
FirstDays = Callable[[], Sequence[np.datetime64]]


class NamedContract(NamedTuple):
    text: str
    certain: bool  # a month may be an expiry, or only the period that the file covers


def contract_in(
    path: str, asset: str, several: bool, first_days: FirstDays
) -> NamedContract | None:
    """What in a path may tell one of the asset's contracts from another.

    `several` says that the path is that of one of several tables in an archive or workbook.
    """
    folder, name = ["", *re.split(r"[/\\]", path)][-2:]
    name = re.sub(_EXTENSIONS, "", name, flags=re.IGNORECASE)
    for code in _CODED.finditer(f"{name}/{folder}"):
        # Unlike ESH4 and es_h24, week1 is no contract, and EURUSD_M1 holds one-minute bars.
        plain_code = code[0].isupper() and code[0].isalnum() and len(code["root"]) <= 3
        own = code["root"].upper() == asset.upper() and not _TIMEFRAME.search(code[0])
        if (plain_code and not code["root"].isdigit()) or own:
            return None if code[0] in asset else NamedContract(code[0].upper(), True)
    undated = re.sub(_A_DATE, "", name).strip("-_. ")
    if (month := re.search(_A_MONTH, undated)) and month[0] not in asset:
        if month["year"] and not several and first_days():
            start = np.datetime64(f"{month['year']}-{month['month']}-01")
            if -1 <= (first_days()[0] - start).astype(int) <= 2:
                return None
        return NamedContract(month[0], False)
    if not several:
        return None
    dates = ("-".join(date) for date in re.findall(_A_DATE, name))
    if later := [date for date in dates if first_days() and date > str(first_days()[-1] + 1)]:
        return NamedContract(later[-1], False)
    return None if undated in asset else NamedContract(undated, False)


def date_in(path: str) -> str | None:
    """The last date in a path, unless its name gives a range."""
    pattern = rf"(?<!\d)({_YEAR})[-_./\\]?({_MONTH})[-_./\\]?({_DAY})(?!\d)"
    dates = re.findall(pattern, path)
    in_name = set(re.findall(pattern, re.split(r"[/\\]", path)[-1]))
    return "-".join(dates[-1]) if dates and len(in_name) < 2 else None


def asset_in(path: str, source: Source, first_days: FirstDays) -> str:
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
        begins = (int(str(day + later)[:4]) for day in first_days() for later in (0, 1))
        return "" if any(year in period for year in begins) else years[0]

    for part in reversed(parts):
        name = re.sub(_EXTENSIONS, "", part, flags=re.IGNORECASE)
        name = re.sub(_DATED, "", re.sub(_DATED, "", name))
        if (undated := re.sub(_YEARS, unless_period, name)) != name:
            name = undated.lstrip("-_ ")
        ticker = part is parts[-1] and re.fullmatch(r"\d{4}", name)
        if ticker or not re.fullmatch(_NAMELESS, name, re.IGNORECASE):
            return name
    return parts[-1]
