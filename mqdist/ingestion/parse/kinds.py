"""Rows of different kinds, such as two intervals or venues: choosing them, and noticing a mix."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from mqdist.ingestion.detect.layout import FoundTable
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.formats.table import Batch, Wanted
from mqdist.ingestion.parse.stamps import distinct
from mqdist.ingestion.parse.text import as_names
from mqdist.schema.errors import InputError
from mqdist.schema.rows import BETWEEN, JUNK, MINUTE, REJECTED, Rows, run_starts

Flags = NDArray[np.bool_]
Codes = NDArray[np.intp]
# Buys and sells lie a spread apart too, but are one kind: trades. So are upticks and downticks.
_SIDE_NAME = re.compile(r"(?i)side|buy|sell|maker|taker|aggress|direction|ask_?bid")
_SIDE = re.compile(r"(?i)buy\w*|sell\w*|[bs]|true|false|-?[01]|up|down|")


def selected(batch: Batch, where: Mapping[int, Sequence[str]]) -> Batch:
    """The rows that have one of the listed values in each of these columns."""

    def plain(text: str) -> str:
        return text.lower() if text.lower() in ("true", "false") else text.removesuffix(".0")

    for i, values in where.items():
        texts, which = distinct(batch.columns[i], as_names)
        keep = np.isin([*map(plain, texts.to_pylist())], [*map(plain, values)])[which]
        columns = {i: column.filter(keep) for i, column in batch.columns.items()}
        batch = replace(batch, columns=columns, lines=batch.lines[keep])
    return batch


def unselected(batch: Batch, found: FoundTable) -> str:
    """What to say of a table that has none of the rows that `where` asks for."""
    names, where = found.table.header.names, found.layout.where
    values = {names[i] or i + 1: distinct(batch.columns[i])[0].to_pylist()[:-1] for i in where}
    held = (f"{name} holds {cells[:8]}" for name, cells in values.items())
    return f"no row has the values that where in [[source]] asks for: {'; '.join(held)}."


def mixture(
    found: FoundTable,
    span: tuple[int, int] | None,
    names: Sequence[str],
    rows: Rows,
    trades: bool,
    strict: bool,
) -> str | None:
    """What to say if an asset's rows disagree, naming the column that tells them apart.

    If `strict`, a table is refused unless the rows may be a few corrections of bars.
    """
    rows = rows.where(rows.flags & (JUNK | REJECTED | BETWEEN) == 0)
    rows = rows[np.lexsort((rows.time, rows.instrument))]
    moment = rows.time // MINUTE if trades else rows.time
    # Each of these flags is about a row and the next.
    together = (np.diff(rows.instrument) == 0) & (np.diff(moment) == 0)
    differing = together & np.any([np.abs(np.diff(p)) > 0 for p in rows.prices], axis=0)
    if differing.sum() < 2:
        return None
    share = np.mean(together & _leaps(rows.close) if trades else differing)
    text = None
    for column, values, kind in _labels(found, span, rows.line, trades):
        apart = _trades_apart(rows, together, kind) if trades else _bars_apart(differing, kind)
        if apart.any():
            text = _advice(names[rows.asset[apart.argmax()]], column, values, kind)
            if strict and trades:
                raise InputError(text)
            break
    if many := share > 0.3 and len(rows) >= 10:
        text = text or (
            f"{share:.0%} of its rows contradict another of the same asset and time. If it holds "
            "several assets, name their column with asset_column in [[source]]; if several "
            'contracts of one, with columns = { contract = "..." }.'
        )
    if many and strict and not trades:
        raise InputError(f"{text} If the later rows are corrections, add bar_seconds = 60.")
    return text


def _labels(
    found: FoundTable, span: tuple[int, int] | None, lines: NDArray[np.int64], trades: bool
) -> Iterator[tuple[str | int, list[str], Codes]]:
    """The unused columns that may name a kind, words first: their values, and each line's."""
    sample, used = Sample(found.table), {*found.wanted, found.layout.volume}

    def may_label(i: int) -> bool:
        cells, number = set(sample.cells[i]), sample.kind(i) == "number"
        side = _SIDE_NAME.search(sample.names[i]) or all(map(_SIDE.fullmatch, cells))
        if i in used or not any(cells) or (number and not all(map(str.isdigit, cells - {""}))):
            return False
        return not trades or not ((side and len(cells) > 1) or len(cells) > (6 if number else 24))

    columns = sorted(filter(may_label, sample.all[:50]), key=lambda i: sample.kind(i) != "text")
    # These columns are read only now, as most tables give no cause.
    wanted: Wanted = {**found.wanted, **dict.fromkeys(columns, "name")}
    parts = []
    for batch in (
        found.table.batches(wanted, found.layout.spelling.decimal, span) if columns else ()
    ):
        parts += [batch] * bool(batch.last_line >= lines.min())
        if batch.last_line >= lines.max():
            break
    for i in columns:
        at = np.searchsorted(np.concatenate([part.lines for part in parts]), lines)
        cells = pa.concat_arrays([part.columns[i].cast(pa.string()) for part in parts])
        values, kind = distinct(cells.take(at.clip(max=len(cells) - 1)), as_names)
        yield sample.names[i] or i + 1, values.to_pylist(), kind


def _bars_apart(differing: Flags, kind: Codes) -> Flags:
    """The bars that differ from the next, if the same few pairs of kinds account for them."""
    pairs = np.sort([kind[:-1][differing], kind[1:][differing]], axis=0)
    recurring = np.unique(pairs, axis=1).shape[1] <= differing.sum() / 2
    return differing & recurring & (np.mean(pairs[0] != pairs[1]) >= 0.9)


def _trades_apart(rows: Rows, together: Flags, kind: Codes) -> Flags:
    """The trades of a kind that keeps to one side of another, or to a path of its own."""
    if len(np.unique(rows.close)) < 2 * len(np.unique(kind)):  # the column restates the price
        return np.zeros_like(together)
    steps, count = np.diff(np.log(rows.close)) * together, int(kind.max()) + 1
    series = np.unique(rows.instrument, return_inverse=True)[1] * count

    def totals(groups: NDArray[np.int64], *weights: NDArray[np.float64]) -> list[NDArray]:
        which = np.unique(groups, return_inverse=True)[1]
        return [np.bincount(which, weight)[which] for weight in weights]

    pair = (series[1:] + np.minimum(kind[1:], kind[:-1])) * count + np.maximum(kind[1:], kind[:-1])
    signs = np.sign(steps * np.diff(kind))
    lead, moves = totals(pair, signs, np.abs(signs))
    one_sided = (np.abs(lead) >= 0.8 * moves) & (np.abs(lead) > 5 * np.sqrt(moves))

    # Among trades of one kind, the last trade is a better guide than the last of any subset.
    order = np.argsort(series + kind, kind="stable")
    minute = np.cumsum(np.r_[True, ~together])
    follows = (np.diff(minute[order]) == 0) & (np.diff(kind[order]) == 0)
    own = np.full(len(rows), np.nan)
    own[order[1:][follows]] = np.abs(np.diff(np.log(rows.close[order])))[follows]
    starts, known = run_starts(minute), np.isfinite(own[1:])
    top, bottom = np.maximum.reduceat(rows.close, starts), np.minimum.reduceat(rows.close, starts)
    measures = np.ones(len(steps)), np.abs(steps), own[1:], np.log(top / bottom)[minute[1:] - 1]
    size, mixed, alone, ranges = totals((series + kind)[1:], *np.where(known, measures, 0))
    return np.asarray(one_sided | ((size >= 50) & (mixed > 1.7 * alone) & (mixed > ranges / 5)))


def _leaps(prices: NDArray[np.float64]) -> Flags:
    """Steps that no spread explains: of over 2%, and over five ticks."""
    tick = np.diff(np.unique(prices)).min()
    return np.abs(np.diff(prices)) > np.maximum(0.02 * prices[1:], 5 * tick)


def _advice(asset: str, column: str | int, values: Sequence[str], kind: Codes) -> str:
    counts = np.bincount(kind)
    common = np.argsort(-counts, kind="stable")[: min(6, np.count_nonzero(counts))]
    shown = [json.dumps(values[i], ensure_ascii=False) for i in common]
    key = json.dumps(column, ensure_ascii=False)
    return (
        f"the rows of {asset} disagree, and the column {key} tells them apart "
        f"({', '.join(shown)}). Choose one kind with where = {{ {key} = [{shown[0]}] }} in "
        "[[source]], or list them all there if they belong together. To make each an asset, add "
        f'that column to the symbol\'s, as in asset_column = ["symbol", {key}].'
    )
