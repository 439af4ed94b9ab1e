"""What a file's path says about its bars: their asset, and their date if the rows have none."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from mqdist.ingestion.detect.names import NAMES, plain
from mqdist.ingestion.parse.dates import is_date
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
    rf"|[-_ ]+{_YEAR}[-_.]?{_MONTH}[-_.]?{_DAY}(?=[-_ ](?!to|\d{{4,6}}$))"
    rf"|(^|[-_. ]+)[0-3]\d[-_.][0-3]\d[-_.]{_YEAR}$"
    rf"|^{_YEAR}([-_.]?{_MONTH}[-_.]?{_DAY}|[-_.]{_MONTH})([-_. ]+((trade|quote)s?$)?|$)"
)
_YEARS = rf"(?:^|[-_ ]+)(?P<first>{_YEAR})(?:[-_](?P<last>{_YEAR}))?(?=$|[-_ ])"
_INTERVAL = (
    r"\d+[-_ ]?([smhdwT]|(?i:min(ute)?s?|sec(ond)?s?|hours?|days?))|(1|5|15|30|60)[MHDS]"
    r"|[Mm](1|5|15|30)|[HhDd]1|(?i:(one[-_]?)?minute(ly|s)?|hourly|daily|intraday|eod)"
)
_PIECE = re.compile(r"(?i:(page|chunk|batch|shard|part|data|file)[-_. ]?\d+|part[-.]\d.*)")
# What plainly is no asset: an interval, a date or part of one, a numbered piece, a random name.
_NAMELESS = re.compile(
    rf"(?i:date|day|month|year|hour|dt)=.*|(\w+=)?({_INTERVAL})"
    rf"|({_YEAR}[-_]?)?(?i:[QH][1-4]|W\d\d)|{_YEAR}|\d\d?|1\d{{9}}(\d{{3}})?([-_]\d+)?|\d{{6}}_\d|"
    rf"|(?i:sheet|feuil|tabelle|hoja)\d+|{_PIECE.pattern}"
    r"|(.*[-_])?(?i:[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}).*|(?=.*\d)(?=.*[a-f])[\da-f]{8,}([-_.]\w+)*"
)
# What a file may be called in each asset's own folder.
_CONTENT = r"[Bb]ars?|[Dd]ata|(?i:prices|ohlcv?|candles|klines|trades|ticks|quotes|history)"
_GENERIC = re.compile(rf"(({_INTERVAL})[-_])?({_CONTENT})([-_]({_INTERVAL}))?")
_PERIODS = ("%Y%m", "%y%m%d", "%m%Y", "%b%Y", "%b%y", "%B%Y", "%Y%b", "%Y%B")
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
    return None if undated in asset or _PIECE.fullmatch(undated) else NamedContract(undated, False)


def date_in(path: str) -> str | None:
    """The last date in a path, unless its name gives a range."""
    pattern = rf"(?<!\d)({_YEAR})[-_./\\]?({_MONTH})[-_./\\]?({_DAY})(?!\d)"
    path = re.sub(
        r"year=(\d+)/month=(\d+)/day=(\d+)", lambda m: "{}-{:0>2}-{:0>2}".format(*m.groups()), path
    )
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

    def stem(part: str) -> str:
        name = re.sub(_EXTENSIONS, "", part, flags=re.IGNORECASE)
        name = re.sub(_DATED, "", re.sub(_DATED, "", name))
        if (undated := re.sub(_YEARS, unless_period, name)) != name:
            name = undated.lstrip("-_ ")
        if part is parts[-1] and re.fullmatch(r"\d{4}", name):
            return name  # a ticker, since it is not the year of the bars
        return "" if _NAMELESS.fullmatch(name) or _is_period(name, first_days) else name

    stated = re.split(r"[/\\]", re.split(r"[*?[]", source.files)[0])
    for i in reversed(range(len(parts))):
        # Directly in the folder that the source states, "bars.csv" has no better name above it.
        if (name := stem(parts[i])) and not (
            i
            and _GENERIC.fullmatch(name)
            and (parts[i - 1] not in stated or not stem(parts[i - 1]))
        ):
            return name
    return parts[-1]


def _is_period(name: str, first_days: FirstDays) -> bool:
    """Whether a name is a date, or the month in which the bars begin. 202403 may be a ticker."""
    if re.fullmatch(r"(\d{1,4}[-_. ]?[A-Za-z]{3}[-_. ]?|(\d{1,4}[-_. ]){2}|\d{6})\d{2,4}", name):
        return is_date(name)
    bare = re.sub(r"[-_. ]", "", name).casefold()
    if not re.fullmatch(rf"\d{{6}}|({_YEAR})?{_MONTH_NAME}[a-z]*\d*", bare):
        return False
    forms = [*_PERIODS, *["%b", "%B"] * (name.istitle() or len(name) > 4)]  # MAR is a ticker
    periods = (format(day.item(), form) for day in first_days() for form in forms)
    return bare in map(str.casefold, periods)
