"""Makes one table of a file's sections or sheets, and counts the rows of those left out."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from sweepfarm.market._options import FileOptions, QuoteOptions, setting
from sweepfarm.market._read.blocks.facts import TIME_FIELDS, facts_in, field_of, likely_field
from sweepfarm.market._read.blocks.labels import is_day, parse_label
from sweepfarm.market._read.blocks.sections import Section
from sweepfarm.market._read.dates import readings_in
from sweepfarm.market._read.layouts import SIDE_HEADERS, find_layout, plain, split_side
from sweepfarm.market._read.symbols import is_day_of, is_symbol
from sweepfarm.market._read.table import SAMPLE_ROWS, Column, Table
from sweepfarm.market._report import FileAccount, listed, rows_were

_QUOTED = {"price", "bid", "implied_vol", "volume", "bid_vol"}
_KEYS = ("date", "expiry", "kind", "underlying", "quote")


def fields_of(section: Section) -> set[str]:
    """What a section's own columns state."""
    fields = {likely_field(name) or "" for name in section.names}
    fields |= {name for name, headers in find_layout(section.names).columns.items() if headers}
    sided = [found for found in map(split_side, section.names) if found]
    fields |= {field_of(rest) or "" for _, rest in sided}
    if "contract" in fields:  # Its names are those of an underlying too.
        fields = fields - {"contract"} | {"underlying"}
    if any(map(is_symbol, section.rows[0])):
        fields |= {"strike", "expiry", "kind", "underlying"}
    # Side by side, calls and puts have a name each, or the same name twice.
    priced = [plain(name) for name in section.names if likely_field(name) in ("bid", "price")]
    if sided or SIDE_HEADERS.keys() & map(plain, section.names) or len(set(priced)) < len(priced):
        fields |= {"kind", "price"}
    if fields & TIME_FIELDS or section.is_matrix:
        fields.add("expiry")
    if not section.is_matrix and _has_one_count(section):
        fields = fields - TIME_FIELDS | {"count"}
    return fields


def _has_one_count(section: Section) -> bool:
    """Whether its lives are numbers, and those of one expiry, which a title may then date."""
    fields = list(map(likely_field, section.names))
    timed = [at for at, field in enumerate(fields) if field in TIME_FIELDS]
    if not timed or any(map(is_symbol, section.rows[0])):
        return False
    if not all(re.fullmatch(r"\d{1,4}([.,][\de+-]*)?", _cell(section.rows[0], at)) for at in timed):
        return False
    lives = {_cell(row, timed[0]) for row in section.rows}
    dates = {_cell(row, fields.index("date")) for row in section.rows} if "date" in fields else {""}
    return len(lives) <= len(dates)


def holds_quotes(section: Section, options: FileOptions) -> bool:
    fields = fields_of(section)
    present = set(map(plain, section.names))
    fields |= {name for name, one in (options.columns or {}).items() if plain(one) in present}
    return section.is_matrix or bool(fields & {"strike", "delta", "moneyness"} and fields & _QUOTED)


def holds_premiums(section: Section, options: FileOptions) -> bool:
    priced = not section.is_matrix and bool(fields_of(section) & {"price", "bid"})
    return priced and holds_quotes(section, options)


def needs_facts(section: Section) -> bool:
    """Whether its titles give a kind or an expiry that its columns lack, as a section's do."""
    return bool(facts_in(section.titles).keys() & {"kind", "expiry", "day"} - fields_of(section))


def stacked_table(
    account: FileAccount, sections: list[Section], options: FileOptions, separator: str = ""
) -> Table | None:
    """The sections as one table, or None if a reader that knows of one header reads them all."""
    quoted = [one for one in sections if holds_quotes(one, options)]
    if quoted and isinstance(options, QuoteOptions):
        kept = quoted
        _settle_facts(kept, options)
        _refuse_rivals(account, kept)
        _leave_shared_facts(kept)
    elif sections:
        main = max(sections, key=lambda one: (_is_history(one), len(one.rows)))
        kept = [_reordered(one, main) for one in sections if set(one.shape) == set(main.shape)]
        quoted = [one for one in sections if set(one.shape) == set(main.shape)]
    else:
        return None
    alike = all(one.shape == sections[0].shape for one in sections)
    one_sheet = len({one.sheet for one in sections}) == 1
    if alike and one_sheet and not any(one.facts or one.is_matrix for one in kept):
        return None
    leave_out(account, [one for one in sections if not any(one is each for each in quoted)])
    groups: dict[object, list[Section]] = {}
    for section in kept:
        groups.setdefault((section.shape, section.is_matrix), []).append(section)
    if len(kept) > 1:
        rows = sum(len(one.rows) for one in kept)
        account.note(f"its {len(kept)} tables, of {rows:,} rows in all, are read together")
    matrices = [one for one in kept if one.is_matrix]
    if len(groups) > 1 and len(matrices) == len(kept) and any("quote" in o.facts for o in kept):
        groups = {None: _widened(kept)}
    if len(groups) == 1:
        return _joined(account, groups.popitem()[1], separator)
    parts = [_joined(FileAccount(account.file), one, separator) for one in groups.values()]
    return replace(parts[0], account=account, parts=parts)


def leave_out(account: FileAccount, sections: Sequence[Section]) -> None:
    for section in sections:
        count = len(section.rows)
        account.dropped["in another table"] = account.dropped.get("in another table", 0) + count
        account.warnings.append(
            f"{rows_were(count)} dropped: the table from {_place(section, 0, 'row')} has other "
            f"columns ({listed(filter(None, section.names))})."
        )


def _is_history(section: Section) -> bool:
    return {"date", "price"} <= fields_of(section)


def _reordered(section: Section, like: Section) -> Section:
    if section.shape == like.shape:
        return section
    order = [section.shape.index(column) for column in like.shape]
    rows: list[Sequence[str]] = [[_cell(row, at) for at in order] for row in section.rows]
    width = len(order)
    return replace(section, names=like.names[:width], labels=like.labels[:width], rows=rows)


def _widened(sections: list[Section]) -> list[Section]:
    """Matrices under all their headers, so that each bid meets its ask."""
    names = list(dict.fromkeys(name for one in sections for name in one.names))
    widened = []
    for one in sections:
        order = [one.names.index(name) if name in one.names else 1 << 30 for name in names]
        rows: list[Sequence[str]] = [[_cell(row, at) for at in order] for row in one.rows]
        widened.append(replace(one, names=names, labels=[() for _ in names], rows=rows))
    return widened


def _cell(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _settle_facts(sections: list[Section], options: QuoteOptions) -> None:
    """Give each section what its titles state, or those above it, and its columns do not."""
    if len(sections) == 1:  # The readers themselves look at the titles of a lone table.
        lone, fields = sections[0], fields_of(sections[0])
        dated = "date" in fields or options.date is not None
        named = lone.sheet and is_day(lone.sheet) and not _repeats(lone.sheet, lone, options)
        if named and dated and "expiry" not in fields and options.expiry is None:
            lone.facts = {"expiry": str(lone.sheet)}
        return
    stated = [facts_in([one.sheet or "", *one.titles]) for one in sections]
    tickers = [re.fullmatch(r"\^?[A-Z]{1,6}", one.sheet or "") for one in sections]
    days = {facts.get("day") for facts in stated} - {None}
    carried: dict[str, str] = {}
    for at, (section, facts) in enumerate(zip(sections, stated, strict=True)):
        fields = fields_of(section) | {name for name, h in (options.columns or {}).items() if h}
        fields |= {"expiry"} if fields & TIME_FIELDS else set()
        if all(tickers) and not facts and sections[0].sheet != sections[-1].sheet:
            facts["underlying"] = section.sheet or ""
        if at and section.sheet != sections[at - 1].sheet:
            carried = {name: carried[name] for name in carried.keys() & {"date", "spot"}}
            carried = {} if facts.keys() & {"underlying"} else carried
        if (day := facts.pop("day", None)) and not _repeats(day, section, options):
            open_expiry = "expiry" not in fields | facts.keys() and options.expiry is None
            # Where the rows count their lives, titles that differ may as well be quote dates.
            dated = bool(options.date) or "date" in fields | facts.keys() | carried.keys()
            dated = dated or (len(days) > 1 and "count" not in fields)
            facts.setdefault("expiry" if open_expiry and dated else "date", day)
        for name, stale in (("date", ("spot", "forward")), ("expiry", ("forward",))):
            if name in carried and facts.get(name, carried[name]) != carried[name]:
                carried = {key: value for key, value in carried.items() if key not in stale}
        carried = carried | facts
        unwanted = fields | {"saved"} | (set() if section.is_matrix else {"quote"})
        unwanted |= {"kind"} if section.is_matrix and "quote" in carried else set()
        section.facts = {name: value for name, value in carried.items() if name not in unwanted}
    for name in ("date", "expiry", "kind"):
        # An option stands in for what is said once, but cannot tell sections apart.
        if vars(options)[name] and len({one.facts.get(name) for one in sections}) == 1:
            for section in sections:
                section.facts.pop(name, None)


def _leave_shared_facts(sections: list[Section]) -> None:
    """The readers find in the titles what holds for a whole text, but for a short year's date."""
    if not any(len({one.facts.get(name) for one in sections}) > 1 for name in _KEYS) and all(
        one.shape == sections[0].shape and one.sheet is None and not one.is_matrix
        for one in sections
    ):
        for section in sections:
            date = section.facts.get("date")
            section.facts = {"date": date} if date and not readings_in(date) else {}


def _repeats(day: str, section: Section, options: QuoteOptions) -> bool:
    """Whether a title only repeats the quote date or the expiry of the rows below it."""
    cells = zip(section.names, section.rows[0], strict=False)
    written = [cell for name, cell in cells if likely_field(name) in ("date", "expiry")]
    return is_day_of(day, [*written, str(options.date), *filter(is_symbol, section.rows[0])])


def _refuse_rivals(account: FileAccount, sections: list[Section]) -> None:
    """Tables that quote the same options are versions, other underlyings or badly titled."""
    sheets = list(dict.fromkeys(one.sheet for one in sections))
    titled = any(one.facts.keys() & {"expiry", "kind"} for one in sections)
    owners: dict[object, Section] = {}
    for section in sections if len(sheets) > 1 or titled else ():
        # An expiry may go on in the next block, but hardly on the next sheet.
        wanted = {*_KEYS, "contract", "time", *(() if section.is_matrix else TIME_FIELDS)}
        wanted |= {"strike"} if len(sheets) == 1 else set()
        fields = [likely_field(name) for name in section.names]
        columns = [at for name in sorted(wanted) for at, one in enumerate(fields) if one == name]
        facts = [section.facts[name] for name in _KEYS if name in section.facts]
        for row in section.rows[: 1 if section.is_matrix else None]:
            owner = owners.setdefault(
                frozenset([*facts, *(_cell(row, at) for at in columns)]), section
            )
            if owner.sheet != section.sheet:
                evidence = (
                    f"has tables on several sheets ({listed(sheets)}), and no date, expiry or kind "
                    f"tells {owner.sheet} from {section.sheet}. Choose one with "
                    f"{setting('sheet', owner.sheet)}"
                )
            elif owner is not section and len(sheets) == 1 and not section.is_matrix:
                evidence = (
                    f"no date, expiry or kind tells the table from {_place(section, 0, 'row')} "
                    f"apart from that from row {owner.lines[0]}. Give each a title such as "
                    "'Expiry: YYYY-MM-DD' or 'Puts'"
                )
            else:
                continue
            raise account.refused("rows", "the tables with each other", evidence)


def _place(section: Section, row: int, unit: str) -> str:
    sheet = "" if section.sheet is None else f" of sheet {section.sheet}"
    return f"{unit} {section.lines[row]}{sheet}"


def _joined(account: FileAccount, sections: list[Section], separator: str) -> Table:
    first = sections[0]
    width = max(len(first.shape), 1)
    added = list(dict.fromkeys(name for one in sections for name in one.facts))
    headers = [*first.names[:width], *({"quote": "quote side"}.get(one, one) for one in added)]
    if first.is_matrix and "expiry" not in added:
        timed = [(label := parse_label(name)) and label.time for name in first.names]
        ends = [facts_in(one.titles).get("expiry") for one in sections]
        if len(sections) > 1 and all(ends) and not any(timed):
            headers.append("expiry")
            added.append("expiry")
            for section, end in zip(sections, ends, strict=True):
                section.facts["expiry"] = end or ""
    rows, places = list[list[str]](), list[str]()
    for section in sections:
        facts = [section.facts.get(name, "") for name in added]
        for at, row in enumerate(section.rows):
            place = _place(section, at, "line" if separator else "row")
            if separator and any(row[len(section.names) :]):
                raise account.error(
                    f"{place} has {len(row)} cells and its header {len(section.names)}. Numbers "
                    "that hold the separator must be in quotes."
                )
            rows.append([*(_cell(row, index) for index in range(width)), *facts])
            places.append(place)

    def load(wanted: Sequence[int]) -> list[Column]:
        return [Column.of(headers[at], pa.array([row[at] for row in rows])) for at in wanted]

    around = ([one.sheet or "", *one.titles, *one.footers] for one in sections)
    titles = list(filter(None, dict.fromkeys(itertools.chain(*around))))
    labels = [*first.labels[:width], *[()] * len(added)]
    sample = rows[:SAMPLE_ROWS]
    return Table(account, headers, load, labels, sample, titles, 1, separator, places=places)
