"""The variables of `time_reversal = true`, under the conventions of `schema.variables`.

All are effects with a baseline for each day. "Forward" is the usual fit, and "backward" the same
equation with each day's minutes in reverse order.
"""

from collections.abc import Iterable

from mqdist.schema.terms import Term
from mqdist.schema.variables import LAG, Variable, with_error

WAYS = ("forward", "backward")


def contrast_names(term: Term, own: bool = False) -> dict[str, str]:
    """The variable behind each column that the setting adds to the tables."""
    stem, total = term.stem + "_self" * own, "strength" if term.squared else "sum"
    values = {way: f"{stem}_{way}_{total}" for way in WAYS} | {"difference": f"{stem}_difference"}
    named = {column + se: name + se for column, name in values.items() for se in ("", "_se")}
    return named | {"lead_p": f"{stem}_lead_p"}


def curve_name(term: Term, way: str, own: bool = False) -> str:
    """The variable that holds an effect lag by lag. Its sum over lags is the table's."""
    return f"{term.stem}{'_self' * own}_{way}"


def reversal_variables(kinds: Iterable[Term]) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for term in kinds:
        names, units = contrast_names(term), term.sum_units
        owns = contrast_names(term, own=True) if term.own else {}
        for way in WAYS:
            meaning = f"{term.title} effect within days, with time running {way}"
            own = curve_name(term, way, own=True) if term.own else None
            by_lag = Variable(f"{meaning}, by lag", LAG, units, own=own, dtype="float32")
            found |= with_error(curve_name(term, way), by_lag)
            found |= with_error(names[way], Variable(meaning, (), units, own=owns.get(way)))
        meaning = f"Forward less backward {term.title} effect"
        difference = Variable(meaning, (), units, own=owns.get("difference"))
        found |= with_error(names["difference"], difference)
        found[names["lead_p"]] = Variable(
            f"p-value of no {term.title} lead", own=owns.get("lead_p")
        )
    return found
