"""Reasons not to trust a result, as values that travel with it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

NOT_CONVERGED, ON_BOUND, NOT_IDENTIFIED = "not-converged", "on-bound", "not-identified"

PREPARED_BY = "prepared_by"
"""A column of words for a step that makes prepared days unlike those that have not had it."""

DOUBT_OUTPUTS = {
    "doubts": "Codes of the reasons to doubt this result, joined by commas; empty if it is sound",
    "doubt_messages": "A line for each of those doubts: its code, the cause, and what to try",
}


@dataclass(frozen=True)
class Doubt:
    """One reason not to trust a fit or a day's data.

    Attributes
    ----------
    code
        A short, stable name for the kind of doubt, such as "on-bound", by which they are counted.
    message
        A sentence that gives the evidence, and what to try.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"{self.code}: {' '.join(self.message.split())}"


def are_doubts(texts: Iterable[object]) -> bool:
    """Whether these are the values of prepared data's column `doubts`, and not a user's own."""
    return all(isinstance(text, str) and re.match(r"$|[a-z-]+: ", text) for text in texts)


def doubts_in(table: object) -> tuple[Doubt, ...]:
    """Those that prepared data carries in its column `doubts`, and that its fits inherit.

    Each row of the column has its day's doubts, as the lines of `doubt_messages`.
    """
    column = table.get("doubts") if hasattr(table, "get") else None
    if not isinstance(column, Iterable):
        return ()
    texts = column
    array = getattr(column, "array", None)
    if array is not None and hasattr(array, "codes"):  # Categories, at a fraction of the cost.
        codes = array.codes
        firsts = [*codes[:1].tolist(), *codes[1:][codes[1:] != codes[:-1]].tolist()]
        texts = [array.categories[code] for code in dict.fromkeys(firsts) if code >= 0]
    elif hasattr(column, "dropna"):
        texts = column.dropna().unique()
    lines = "\n".join(dict.fromkeys(texts)).splitlines() if are_doubts(texts) else []
    return tuple(Doubt(*line.partition(": ")[::2]) for line in dict.fromkeys(lines) if line)


def doubt_outputs(doubts: Iterable[Doubt]) -> dict[str, str]:
    """The `DOUBT_OUTPUTS` of one cell."""
    distinct = dict.fromkeys(doubts)
    return {
        "doubts": ",".join(dict.fromkeys(each.code for each in distinct)),
        "doubt_messages": "\n".join(map(str, distinct)),
    }
