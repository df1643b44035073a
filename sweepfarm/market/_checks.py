"""The record of a guess that was checked, and how a reader's doubt travels with its rows."""

from collections.abc import Iterable
from typing import Literal, TypedDict

import numpy as np
import pyarrow as pa

from sweepfarm._core import Doubt, Flags, doubts_in

Outcome = Literal["agreed", "followed", "doubted", "refused"]

# Columns that the readers hand to the preparation, which uses them up.
READING_DOUBTS = "reading_doubts"
"""Each row's doubts, a line each, or null. A table with no doubt has no such column."""
STATED_VOL = "stated_vol"
"""The file's own implied volatility as a decimal, where it has prices too."""
STYLE_FROM = "style_from"
"""What suggests the style, where the file has no column for it: "root" or "file name"."""
CASH_DIVIDENDS = "cash_dividends"
"""The dividends after the row's date: the days to each ex-date and its amount, between spaces."""

SIMULATED = "SIMULATED"
"""The underlying of `simulate_quotes`."""

# Columns that only days of American options gain.
QUOTED_PRICE, PREMIUM = "quoted_price", "early_exercise_premium"


class Check(TypedDict):
    """One comparison, as plain JSON data."""

    fact: str
    """What was in question, such as "expiry"."""
    compared: str
    """The witnesses, such as "column 'maturity' with the symbols"."""
    outcome: Outcome
    """They agreed; or the stronger was followed; or a doubt was raised; or the file was refused."""
    evidence: str
    """What was seen, and what was done or is to be tried."""


class Checks(list[Check]):
    """The checks of a file or a day. Of those that differ only in evidence, the first is kept."""

    def add(self, fact: str, compared: str, outcome: Outcome, evidence: str = "") -> None:
        self.merge([Check(fact=fact, compared=compared, outcome=outcome, evidence=evidence)])

    def merge(self, checks: Iterable[Check]) -> None:
        for check in checks:
            if all(check_key(check) != check_key(held) for held in self):
                self.append(check)


def check_key(check: Check) -> tuple[str, str, Outcome]:
    return check["fact"], check["compared"], check["outcome"]


def with_doubt(quotes: pa.Table, doubt: Doubt, rows: Flags | None = None) -> pa.Table:
    """The quotes, with a doubt on some rows or on all. Their days and fits will inherit it.

    The message is stored with the day, so it should name no file and count no other day's rows.
    """
    lines = np.full(len(quotes), None, dtype=object)
    if READING_DOUBTS in quotes.column_names:
        lines = quotes[READING_DOUBTS].to_numpy().astype(object)
        quotes = quotes.drop_columns([READING_DOUBTS])
    chosen = slice(None) if rows is None else rows
    added = {held: f"{held}\n{doubt}" if held else str(doubt) for held in set(lines[chosen])}
    lines[chosen] = [added[held] for held in lines[chosen]]
    return quotes.append_column(READING_DOUBTS, pa.array(lines, pa.string()))


def reading_doubts(quotes: pa.Table) -> dict[str, str]:
    """The readers' doubts on any of these rows, as messages by code, whatever the rows' order."""
    if READING_DOUBTS not in quotes.column_names:
        return {}
    texts = filter(None, quotes[READING_DOUBTS].unique().to_pylist())
    found: dict[str, str] = {}
    for doubt in sorted(doubts_in({"doubts": list(texts)}), key=str):
        found.setdefault(doubt.code, doubt.message)
    return found
