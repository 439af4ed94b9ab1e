"""What columns are called, and how several header rows make one."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from mqdist.ingestion.formats.table import Header

# Each list runs from the surest name to the least sure.
_NAMES = {
    "open": "open o opening first op ouverture eroffnung eroeffnung erster apertura abertura "
    "开盘 开盘价 始値 시가 открытие openprc dlyopen prcod",
    "high": "high h highest hi max maximum haut plushaut hoch maximo maxima massimo "
    "最高 最高价 高値 고가 максимум high1 askhi dlyhigh prchd",
    "low": "low l lowest lo min minimum bas plusbas tief minimo minima "
    "最低 最低价 安値 저가 минимум low1 bidlo dlylow prcld",
    "close": "close c closing closelast last cloture dernier schluss schlusskurs letzter cierre "
    "fechamento ultimo chiusura 收盘 收盘价 終値 종가 закрытие ltp trdprc1 price px prc "
    "tradeprice p mid midpoint kurs cours preis precio prezzo 成交价 最新价 价格 約定値 цена "
    "dlyprc dlyclose prccd",
    "quote": "bid ratebid bestbid ask rateask bestask offer",
    "time": "tsevent unix unixtime unixtimestamp epoch timestamp datetime windowstart opentime "
    "starttime bartime bartimestamp timebarstart timeperiodstart begin start dateandtime date "
    "tradedate tradingday dtyyyymmdd time tradetime timem ts t dt gmttime localtime day minute "
    "msofday hhmm hhmmss datum zeit uhrzeit heure fecha hora data ora 日期 时间 日時 "
    "日付 時刻 交易时间 дата время closetime endtime end dlycaldt caldt datadate",
    "asset": "symbol ticker sym symroot tickersymbol tradingsymbol asset instrument ric pair "
    "currencypair mnemonic security stock stockcode tscode orderbookid secid permno root product "
    "isin tic 股票代码 证券代码 代码 銘柄コード コード 종목코드 тикер code index name id contract",
    "contract": "contract contractmonth contractcode contractname rawsymbol localsymbol "
    "instrumentid expiry expiration expirydate expirationdate maturity expirydt xprydt "
    "maturitydate deliverymonth expirymonth expirationmonth",
    "volume": "volume vol v totalvolume tradevolume tradedvolume size quantity qty lastsize "
    "lastqty tickvolume tickvol 成交量 出来高 거래량 объем volumen",
}
NAMES = {role: {n: rank for rank, n in enumerate(names.split())} for role, names in _NAMES.items()}
PRICES = ("open", "high", "low", "close")
_DECORATION = {"price", "px", "prc", "trade", "bar", "utc", "gmt", "ms", "us", "ns", "et", "est"}
# "Open interest" and "Close time" are not prices.
_NO_PRICE = re.compile(r"time|date|int(erest)?|prev(ious)?|pre|vol(ume)?|size|ts|change|pct")
_OWNER_LABELS = {"ticker", "tickers", "symbol", "symbols", "asset", "instrument"}


@lru_cache(maxsize=1 << 12)
def plain(name: str) -> str:
    """A name without case, accents, punctuation, units, numbering or words such as "price"."""
    name = re.sub(r"(?<=\w)\s*[(\[].*[)\]]|^\d+[a-z]?\.\s", "", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFC", name))
    whole = "".join(words)
    if any(whole in names for names in NAMES.values()):
        return whole
    return "".join(word for word in words if word not in _DECORATION).removesuffix("price") or whole


@lru_cache(maxsize=1 << 12)
def price_name(name: str) -> tuple[str, str, int] | None:
    """The price that a name stands for, whose it is (as in "AAPL.Close"), and how unsure."""
    for field in PRICES:
        if (rank := NAMES[field].get(plain(name))) is not None:
            side = re.search(r"[(\[](bid|ask|mid)[)\]]", name, re.IGNORECASE)
            return field, side[1] if side else "", rank
    for pattern in (
        r"(?P<owner>.+?)[\s._:|-]+(?P<field>{})",
        r"(?P<field>{})[\s._:|-]+(?P<owner>.+)",
        r"(?P<owner>bid|ask|mid|adj)(?P<field>{})",
        r"(?P<field>{})(?P<owner>bid|ask|mid)",
    ):
        match = re.fullmatch(pattern.format("|".join(PRICES)), name.strip("<> "), re.IGNORECASE)
        if match and not any(map(_NO_PRICE.fullmatch, _words(match["owner"]))):
            return match["field"].lower(), match["owner"], 0
    return None


def _words(owner: str) -> list[str]:
    # In capitals and alone, it is a ticker such as TS.
    return [] if owner.isupper() and len(owner) < 4 else re.findall("[a-z]+", owner.lower())


def recognised(row: Sequence[str]) -> int:
    """How many cells of a row are known names."""
    known = (NAMES["time"], NAMES["asset"])
    return sum(bool(price_name(c)) or any(plain(c) in names for names in known) for c in row if c)


def continues_header(row: Sequence[str], main: Sequence[str]) -> bool:
    """Whether a row next to the main header row is part of the header."""
    return _names_owners(row, main) or (any(row) and recognised(row) == sum(map(bool, row)))


def _names_owners(row: Sequence[str], main: Sequence[str]) -> bool:
    if not any(row[1:]):
        return False
    closes = [name for name in main if plain(name) in NAMES["close"]]
    labelled = plain(row[0]) in _OWNER_LABELS and row[0] != main[0]
    return labelled or len(set(closes)) < len(closes)


def main_row(rows: Sequence[Sequence[str]]) -> int:
    """Which row names the fields: tickers such as C and O can look like names too."""

    def score(row: Sequence[str]) -> tuple[int, int]:
        prices = {found[0] for cell in row if (found := price_name(cell))}
        return len(prices), recognised(row)

    return max(range(len(rows)), key=lambda i: score(rows[i]))


def header_of(rows: Sequence[Sequence[str]], owners_given: bool = False) -> Header:
    """One header from several rows: one names the fields, and another may name their assets."""
    if not rows:
        return Header([], [])
    main = rows[main_row(rows)]
    names, owners = list(main), [""] * len(main)
    for row in rows:
        if row is main:
            continue
        cells = [*row, *[""] * len(main)][: len(main)]
        if owners_given or _names_owners(row, main):
            owners, names = _spread(cells), _spread(names)
        else:
            names = [
                c if c and (not n or plain(c) in NAMES["time"]) else n
                for n, c in zip(names, cells, strict=True)
            ]
    return Header(names, owners)


def _spread(cells: Sequence[str]) -> list[str]:
    """A merged cell gives its value in the first of its columns only."""
    spread = list(cells)
    for i in range(1, len(spread)):
        spread[i] = spread[i] or spread[i - 1]
    return spread
