"""One reading for all of a source's tables, where a single one leaves room for a guess."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

from mqdist.ingestion.detect.layout import Guesses, Settled, TableLayout
from mqdist.ingestion.detect.names import price_name
from mqdist.ingestion.detect.sample import Sample
from mqdist.ingestion.detect.spelling import sample_times
from mqdist.ingestion.detect.unnamed_prices import bar_prices
from mqdist.ingestion.formats.table import Table
from mqdist.schema.rows import MINUTE, SECOND
from mqdist.schema.source import Source


def guesses_of(table: Table, layout: TableLayout, source: Source) -> Guesses | None:
    """None if the table's names leave nothing to guess."""
    spelling, fields = layout.spelling, next(iter(layout.prices.values()))
    clock, lone = (spelling.clock_digits, spelling.clock_unit), len({*fields.values()}) == 1
    named = any(price_name(table.header.names[i]) for i in fields.values())
    unnamed = "" in layout.prices and not (named or source.columns.close or layout.returns)
    prices, ticks = tuple(fields.items()) if unnamed else (), False
    if lone and not source.daily:  # trades, unlike closes, fall anywhere in their minute
        ticks = len(set(sample_times(table, layout.stamp, spelling) % MINUTE // (5 * SECOND))) > 3
    guesses = Guesses(layout.stamp, spelling.date is not None, clock, prices, ticks, layout.returns)
    return (
        guesses
        if prices or any(clock) or (lone and (source.daily or "" in layout.prices))
        else None
    )


def settle(source: Source, examined: Iterable[tuple[Table, TableLayout]]) -> Settled:
    """The source, with what most of these tables suggest."""
    alike = defaultdict(list)
    for table, layout in examined:
        if guesses := guesses_of(table, layout, source):
            alike[Sample(table).shape].append((guesses, table))
    agreed = {shape: _agreed(*zip(*votes, strict=True)) for shape, votes in alike.items()}
    return Settled.model_construct(source.model_fields_set, **dict(source) | {"agreed": agreed})


def _agreed(votes: Sequence[Guesses], tables: Sequence[Table]) -> Guesses:
    """The vote of most, but the order of four prices as all the samples together show it."""
    [(best, _)] = Counter(votes).most_common(1)
    if len(four := sorted(i for _, i in best.prices)) == 4:
        columns = zip(*(table.sample for table in tables), strict=True)
        pooled = Sample(replace(tables[0], sample=[[*chain(*parts)] for parts in columns]))
        fields = bar_prices(pooled, four, best.stamp[-1], pooled.decimal(four))
        best = best._replace(prices=tuple(fields.items()) or best.prices)
    # A few trades can pass for closes, and so can a few returns.
    longest = max(zip(tables, votes, strict=True), key=lambda pair: len(pair[0].sample[0]))[1]
    return best._replace(ticks=any(guesses.ticks for guesses in votes), returns=longest.returns)
