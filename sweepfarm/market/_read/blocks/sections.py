"""Cuts rows of text into the tables that are stacked in them."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sweepfarm.market._read.blocks.facts import FIELDS, facts_in, field_of, states_facts
from sweepfarm.market._read.blocks.labels import QUOTE_SIDES, Label, is_day, parse_label
from sweepfarm.market._read.layouts import plain
from sweepfarm.market._read.symbols import is_symbol
from sweepfarm.market._read.table import (
    PADDING,
    TextRows,
    as_line,
    filled_rightward,
    find_header,
    header_score,
    is_datum,
    is_record,
)

_BESIDE_MATRIX = {"spot", "forward", "points", "rate", "dividend"}


@dataclass
class Section:
    """Rows under one header, and the lines that stand above them."""

    names: list[str]
    labels: list[tuple[str, ...]]
    titles: list[str]
    is_matrix: bool = False
    sheet: str | None = None
    rows: list[Sequence[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    """The number of each row in its file or sheet."""
    footers: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """Equal for sections whose columns are the same, in the same order."""
        named = [
            (name.lower(), labels) for name, labels in zip(self.names, self.labels, strict=True)
        ]
        while named and not named[-1][0]:
            named.pop()
        return tuple(named)


def split_sections(
    grid: TextRows, extra_names: Collection[str], *, matrices: bool
) -> list[Section]:
    """Every row with figures ends up in a section, or in the titles or footers of one."""
    rows = [[cell.strip(PADDING) for cell in row] for row in grid]
    sections: list[Section] = []
    above: list[list[str]] = []
    at, after_gap = 0, True
    while at < len(rows):
        row, current = rows[at], sections[-1] if sections else None
        opened = None
        if matrices and any(row) and (after_gap or (current and current.is_matrix)):
            opened = _open_matrix(rows, at, above, None if after_gap else current)
        if opened is None and any(row) and not states_facts(row):
            opened = _open_table(rows, at, above, extra_names)
        if opened is not None:
            section, at = opened
            if current and not current.rows:
                section.titles[:0] = [*sections.pop().titles, as_line(current.names)]
            sections.append(section)
            above, after_gap = [], False
            continue
        if current and _belongs(row, current, after_gap):
            if above and current.rows and facts_in(map(as_line, above)):
                current = Section(current.names, current.labels, [], current.is_matrix)
                sections.append(current)
            current.titles += map(as_line, above)
            current.rows.append(row)
            current.lines.append(at + 1)
            above, after_gap = [], False
        else:
            above += [row] if any(row) else []
            after_gap = True
        at += 1
    if sections:
        sections[-1].footers = [as_line(row) for row in above]
    filled = [section for section in sections if section.rows]
    return _with_small_tables_as_titles(filled, of_quotes=matrices)


def _belongs(row: list[str], section: Section, after_gap: bool) -> bool:
    if states_facts(row) and (after_gap or sum(map(bool, section.names)) > sum(map(bool, row))):
        return False
    if section.is_matrix and sum(map(bool, row)) > 1 and any(map(parse_label, row)):
        return True
    return is_record(row)


def _open_table(
    rows: list[list[str]], at: int, above: list[list[str]], extra_names: Collection[str]
) -> tuple[Section, int] | None:
    row = rows[at]
    if any(map(is_datum, row)) and not any(map(field_of, row[:3])):
        return None
    score = header_score(row, extra_names)
    if score < 2 or (is_record(row) and 2 * score < sum(map(bool, row))):
        return None
    header = find_header([*above[-2:], *rows[at : at + 5]][: _header_rows(rows, at, above)])
    body = at + 1 if header is None else at + header.body - len(above[-2:])
    if header is None or body <= at:
        return Section(row, [() for _ in row], [as_line(one) for one in above]), at + 1
    # Section titles between the header and the rows are no part of the header.
    while body > at + 1 and sum(map(bool, rows[body - 1])) < 2 and facts_in(rows[body - 1]):
        header = find_header([*above[-2:], *rows[at : body - 1]], extra_names) or header
        body -= 1
    return Section(header.names, header.labels, [as_line(one) for one in above]), body


def _header_rows(rows: list[list[str]], at: int, above: list[list[str]]) -> int:
    """How many rows to show `find_header`, so that it does not see the next table's."""
    first = next((n for n, row in enumerate(rows[at + 1 : at + 5]) if is_record(row)), 3)
    return len(above[-2:]) + first + 2


def _open_matrix(
    rows: list[list[str]], at: int, above: list[list[str]], running: Section | None
) -> tuple[Section, int] | None:
    """`running` is the matrix whose rows reach down to this one."""
    names, body = list(rows[at]), at + 1
    if sum(parse_label(cell) is not None for cell in names) < 2:
        return None
    if running and names[1:] != running.names[1 : len(names)] and not _same_corner(names, running):
        return None
    if body < len(rows) and _names_sides(rows[body]):
        sides, body = rows[body], body + 1
        spans = filled_rightward(names, len(sides))
        names = [
            f"{span} {side}" if plain(side) in QUOTE_SIDES else name or side
            for name, span, side in zip([*names, *[""] * len(sides)], spans, sides, strict=False)
        ]
    elif above and _names_sides(above[-1]):
        sides = filled_rightward(above[-1], len(names))
        names = [
            f"{name} {side}" if plain(side) in QUOTE_SIDES and parse_label(name) else name
            for name, side in zip(names, sides, strict=True)
        ]
    below = list(itertools.islice(filter(any, rows[body : body + 12]), 6))
    titles = [as_line(row) for row in above]
    corner = next(index for index, name in enumerate(names) if name)
    if is_day(names[corner]) and _is_dated_corner(names[corner + 1 :], below, corner):
        titles.append(f"date: {names[corner]}")
        names[corner] = ""
    if not _heads_matrix(names, below):
        return None
    # A word over the columns, or on a line of its own over the first, names the axis.
    return Section(names, [() for _ in names], titles, is_matrix=True), body


def _same_corner(names: list[str], running: Section) -> bool:
    return bool(names[0]) and names[0] == running.names[0]


def _names_sides(row: list[str]) -> bool:
    return sum(plain(cell) in QUOTE_SIDES for cell in row) > 1 and not any(map(is_datum, row))


def _is_dated_corner(names: list[str], below: TextRows, corner: int) -> bool:
    """Whether a row that starts with a date is a header, and not the first row of a history."""
    if any(any(row[:corner]) for row in below):  # The corner is empty, and this is an expiry.
        return False
    under = [row[corner] for row in below if len(row) > corner]
    if under and not any(map(is_day, under[:2])):
        return True
    cells = [cell for row in below[:1] for cell in row[corner + 1 :] if cell]
    forms = [
        {(parse_label(cell) or Label()).form for cell in row if cell} for row in (names, cells)
    ]
    return forms[0] != forms[1] and "number" not in forms[0]


def _heads_matrix(names: list[str], below: TextRows) -> bool:
    labels = {index: label for index, name in enumerate(names) if (label := parse_label(name))}
    words = [name for index, name in enumerate(names) if name and index not in labels]
    fields = set(map(field_of, words))
    if len(labels) < 2 or any(map(is_datum, words)) or not below:
        return False
    if fields & {"strike", "contract"} and fields & {"price", "bid"}:
        return False
    if len(words) == 1 and fields & _BESIDE_MATRIX and all(one.form for one in labels.values()):
        return False
    timed = [not label.form for label in labels.values()]
    if any(timed) and not all(not one.form or one.form == "d" for one in labels.values()):
        return False
    plain_figures = [one for one in labels.values() if one.form in ("number", "percent")]
    for _, run in itertools.groupby(
        sorted(plain_figures, key=lambda one: (one.side, one.time)), lambda o: (o.side, o.time)
    ):
        if not _is_axis([one.rough_value for one in run]):
            return False
    if len(plain_figures) == len(labels) == 2 and not fields & FIELDS.keys():
        return False
    others = [index for index in range(len(names)) if index not in labels]
    return any(
        2 * sum(index < len(row) and parse_label(row[index]) is not None for row in below)
        >= len(below)
        for index in others
    )


def _is_axis(values: list[float]) -> bool:
    """Labels run one way, but for signed deltas, which run up to the money and down again."""
    if len(set(values)) < len(values):
        return False
    # Thousands may be grouped with either mark, which leaves a step at 1,000.
    turns = [(b - a) * (c - b) < 0 for a, b, c in zip(values, values[1:], values[2:], strict=False)]
    return not any(turns) or min(values) < 0 or (min(values) < 2 and 500 < max(values) < 1000)


def _with_small_tables_as_titles(sections: list[Section], *, of_quotes: bool) -> list[Section]:
    """A header with one row, such as `date, spot, rate`, states facts about what follows."""
    kept: list[Section] = []
    titles: list[str] = []
    for section in sections:
        fields = set(map(field_of, section.names))
        small = len(section.rows) == 1 and not section.is_matrix and section is not sections[-1]
        is_option = "strike" in fields or any(map(is_symbol, section.rows[0]))
        if small and not is_option and (of_quotes or not fields & {"price", "bid"}):
            pairs = zip(section.names, section.rows[0], strict=False)
            titles += [*section.titles, *(f"{name}: {cell}" for name, cell in pairs if cell)]
        else:
            section.titles[:0], titles = titles, []
            kept.append(section)
            if of_quotes and not is_option and not section.is_matrix:
                titles = _captioned_dates(section)
    return kept


def _captioned_dates(section: Section) -> list[str]:
    """Pairs of cells such as `Valuation date:` and a date, set among another table's rows."""
    pairs = (pair for row in section.rows[:10] for pair in itertools.pairwise(row))
    return [
        f"{name} {cell}"
        for name, cell in pairs
        if name.endswith(":") and field_of(name) == "date" and is_day(cell)
    ]
