"""Opens any container as a `Table`. The content decides what a file is, never its suffix."""

import datetime as dt
import functools
import io
import itertools
import json
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import InputError, unknown_name
from sweepfarm.market._options import FileOptions, QuoteOptions, setting
from sweepfarm.market._read.blocks.columnar import ARROW_STREAM, arrow_cells, row_group_spans
from sweepfarm.market._read.blocks.encodings import detect_encoding
from sweepfarm.market._read.blocks.facts import field_of, states_facts
from sweepfarm.market._read.blocks.records import QuoteCount, flat_records
from sweepfarm.market._read.blocks.sections import split_sections
from sweepfarm.market._read.blocks.stack import holds_premiums, holds_quotes, stacked_table
from sweepfarm.market._read.cotahist import OPENING, read_cotahist
from sweepfarm.market._read.delimited import delimited_table
from sweepfarm.market._read.files import HEAD_BYTES, Source
from sweepfarm.market._read.layouts import KNOWN_NAMES, plain
from sweepfarm.market._read.table import (
    SAMPLE_ROWS,
    Column,
    Header,
    Table,
    as_line,
    find_header,
    is_datum,
    is_record,
)
from sweepfarm.market._report import FileAccount, listed

Grid = Sequence[Sequence[object]]

_NOT_TABLES = {b"%PDF": "a PDF document", b"\x89PNG": "an image", b"\xff\xd8\xff": "an image"}
_DATE_PARTS = (("year", "month", "day"), ("ano", "mes", "dia"))
# Comments and code fences, which come along when JSON is copied from somewhere.
_NOT_JSON = re.compile(r"^[ \t]*(?://|```).*", re.MULTILINE)
_NEXT_DOCUMENT = re.compile(r"[^\s,\x1e]")
# Workbooks and JSON become Python objects, which take many times the bytes of their text.
_OBJECT_OVERHEAD = 5


def open_table(source: "Source | pd.DataFrame", options: FileOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return _with_joined_date(frame_table(source, FileAccount("the DataFrame", "DataFrame")))
    account = FileAccount(source.name)
    table = _file_table(source, account, options)
    if source.passed_over:
        account.warnings.append(
            f"beside it in the archive, {listed(source.passed_over)} did not look like data by "
            "name, and were not read. Unpack the archive to read them."
        )
    account.format = ", ".join([*source.wrapping, account.format])
    return _with_joined_date(table)


def _with_joined_date(table: Table) -> Table:
    """Year, month and day in columns of their own are offered as one more, called date."""
    names = [plain(header) for header in table.headers]
    words = next((words for words in _DATE_PARTS if set(words) <= set(names)), None)
    if words is None or {"date", "data", "fecha"} & set(names):
        return table
    parts, added = [names.index(word) for word in words], len(names)

    def load(wanted: Sequence[int]) -> list[Column]:
        real = sorted({*wanted, *parts} - {added})
        columns = dict(zip(real, table.load(real), strict=True))
        texts = [columns[index].translate(str) for index in parts]
        columns[added] = Column.of("date", pc.binary_join_element_wise(*texts, "-"))
        return [columns[index] for index in wanted]

    return replace(table, headers=[*table.headers, "date"], labels=[*table.labels, ()], load=load)


def _file_table(source: Source, account: FileAccount, options: FileOptions) -> Table:
    head = source.read(HEAD_BYTES)
    extra_names = {plain(name) for name in (options.columns or {}).values() if not name.isdigit()}
    extra_names.discard("")
    if head.startswith((b"PAR1", b"ARROW1", ARROW_STREAM)):
        return _arrow_table(source, account, parquet=head.startswith(b"PAR1"))
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_table(source, account, options, extra_names)
    what = next((what for magic, what in _NOT_TABLES.items() if head.startswith(magic)), None)
    encoding = detect_encoding(head, options.encoding)
    text = head.decode(encoding, "replace").lstrip("\ufeff")
    start = text.lstrip()[:2000]
    if not start:
        raise account.error("is empty.")
    if what or len(re.findall(r"[\x00-\x08\x0e-\x19\ufffd]", start)) > 0.05 * len(start):
        raise account.error(
            f"is {what or 'binary data'}, not a table. Give CSV, xlsx, Parquet or JSON."
        )
    if re.match(r"(?i)<(!doctype|html|\?xml|table|head|body)", start):
        raise account.error("is a web page or XML, not a table. Download the data as CSV.")
    if start.startswith("version https://git-lfs"):
        raise account.error("is a Git LFS pointer, not the data. Fetch it with git lfs pull.")
    if re.match(r'\{\s*["}]|\[\s*[\[{\]]', _NOT_JSON.sub("", start).lstrip()):
        return _json_table(source, account, encoding, options, extra_names)
    if start.startswith(OPENING):
        account.format = "fixed-width text"
        with source.open() as stream:
            frame = read_cotahist(io.TextIOWrapper(stream, encoding, "replace"), account)
        return frame_table(frame, account)
    if len(head) == HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    return delimited_table(source, account, text, encoding, options, extra_names)


def frame_table(frame: pd.DataFrame, account: FileAccount) -> Table:
    names = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    # Of several header levels, the one with the most recognised names holds the fields.
    level = max(
        range(frame.columns.nlevels),
        key=lambda level: sum(plain(str(name[level])) in KNOWN_NAMES for name in names),
    )
    headers = [str(name[level] or name[0]) for name in names]
    labels = [tuple(map(str, name[:level] + name[level + 1 :])) for name in names]
    cells = [frame.iloc[:, index] for index in range(len(headers))]
    for index, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(index)
        if name not in headers and (name is not None or values.dtype.kind not in "iu"):
            headers.append("" if name is None else str(name))
            labels.append(())
            cells.append(values)

    def load(wanted: Sequence[int]) -> list[Column]:
        return [Column.of(headers[index], _arrow_cells(cells[index])) for index in wanted]

    return Table(account, headers, load, labels)


def _arrow_cells(cells: pd.Series | pd.Index) -> pa.Array:
    if cells.dtype != object and not isinstance(cells.dtype, pd.PeriodDtype):
        return pa.array(cells, from_pandas=True)
    return pa.array([_as_text(cell) for cell in cells], pa.string())


def _as_text(cell: object) -> str:
    """A typed cell as text that reads back exactly, under either decimal mark."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.16e}"
    if isinstance(cell, dt.timedelta) and dt.timedelta(0) <= cell < dt.timedelta(days=1):
        return (dt.datetime.min + cell).time().isoformat()
    return "" if cell is None else str(cell)


def _arrow_table(source: Source, account: FileAccount, *, parquet: bool) -> Table:
    account.format = "Parquet" if parquet else "Arrow"
    if parquet and source.row_groups is None and len(row_group_spans(source)) > 1:
        # It may be read part by part, so its cells wait until they are asked for.
        first = _flat_table(account, arrow_cells(replace(source, row_groups=range(0)), account))
        whole = functools.cache(lambda: _flat_table(account, arrow_cells(source, account)))
        return replace(first, load=lambda wanted: whole().load(wanted))
    cells = arrow_cells(source, account)
    if any(name.startswith("('") for name in cells.column_names):
        return frame_table(cells.to_pandas(), account)
    if any(_holds_records(one.type) for one in cells.schema) and not any(
        field_of(name) in ("price", "bid", "implied_vol") for name in cells.column_names
    ):
        source.check_size(_OBJECT_OVERHEAD * cells.nbytes)
        return _records_table(account, flat_records(cells.to_pylist(), account, 0))
    return replace(_flat_table(account, cells), first_line=1 + source.lines_omitted)


def _flat_table(account: FileAccount, cells: pa.Table) -> Table:
    cells = cells.select([i for i, one in enumerate(cells.schema) if not one.type.num_fields])
    headers = [re.sub(r"^__index_level_\d+__$", "", name) for name in cells.column_names]
    return Table(account, headers, lambda wanted: [Column.of(headers[i], cells[i]) for i in wanted])


def _holds_records(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(getattr(kind, "value_type", kind)))


def _grid_table(account: FileAccount, rows: Grid, header: Header) -> Table:
    body = rows[header.body :]

    def load(wanted: Sequence[int]) -> list[Column]:
        return [
            Column.of(
                header.names[index],
                pa.array([_as_text(row[index]) if index < len(row) else "" for row in body]),
            )
            for index in wanted
        ]

    sample = [[c if isinstance(c, str) else "" for c in row] for row in body[:SAMPLE_ROWS]]
    return Table(account, header.names, load, header.labels, sample, header.titles, header.body + 1)


def _grid_header(rows: Grid, extra_names: Collection[str]) -> Header | None:
    opening = _texts(rows[:SAMPLE_ROWS])
    return find_header(opening, extra_names) or _lone_column(opening)


def _lone_column(rows: list[list[str]]) -> Header | None:
    """The header of a sheet with one column of numbers, under at most a name."""
    filled = [(at, cell) for at, row in enumerate(rows) for cell in row if cell]
    figures = [at for at, cell in filled if is_datum(cell)]
    if len(figures) < max(3, 0.8 * len(filled)) or any(any(row[1:]) for row in rows):
        return None
    above = [cell for at, cell in filled if at < figures[0]]
    return Header(above[-1:] or ["1"], [()], above[:-1], figures[0], 0)


def _workbook_table(
    source: Source, account: FileAccount, options: FileOptions, extra_names: Collection[str]
) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    data, sheet = io.BytesIO(source.read()), options.sheet
    try:
        if zipfile.is_zipfile(data):
            size = sum(member.file_size for member in zipfile.ZipFile(data).infolist())
            source.check_size(_OBJECT_OVERHEAD * size)
        data.seek(0)
        book = CalamineWorkbook.from_filelike(data)
        if sheet is not None and sheet not in book.sheet_names:
            raise account.error(str(unknown_name("sheet", sheet, book.sheet_names)))
        names = book.sheet_names if sheet is None else [sheet]
        grids = {name: book.get_sheet_by_name(name).to_python(False) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise account.error(
            f"is not a workbook that can be read ({error}). Unpack it, or save it as xlsx or CSV."
        ) from None
    if table := _stacked_sheets(account, grids, options, extra_names):
        return table
    found = {name: _grid_header(rows, extra_names) for name, rows in grids.items()}
    headers = {name: one for name, one in found.items() if one and len(grids[name]) > one.body}
    if not headers:
        raise account.error("has no sheet with a table.")
    tables = [name for name, header in headers.items() if header.score > 1] or list(headers)
    if len(tables) > 1:
        raise account.error(
            f"has tables on several sheets ({listed(tables)}). "
            f"Choose one with {setting('sheet', tables[0])}."
        )
    account.format = f"workbook, sheet {tables[0]}"
    _leave_out_sheets(account, {name: rows for name, rows in grids.items() if name != tables[0]})
    return _grid_table(account, grids[tables[0]], headers[tables[0]])


def _texts(rows: Grid) -> list[list[str]]:
    return [list(map(_as_text, row)) for row in rows]


def _stacked_sheets(
    account: FileAccount,
    grids: Mapping[str, Grid],
    options: FileOptions,
    extra_names: Collection[str],
) -> Table | None:
    """Quotes from every sheet that has them, or the tables that are stacked on a lone sheet."""
    of_quotes = isinstance(options, QuoteOptions)
    found = {}
    for name, rows in grids.items():
        # Cutting costs as much as reading, so a long sheet is cut only on a sign of sections.
        if len(grids) > 1 or len(rows) < 2000 or _has_words_among_rows(rows):
            found[name] = split_sections(_texts(rows), extra_names, matrices=of_quotes)
    for name, sections in found.items():
        for section in sections:
            section.sheet = name or None
    used = [n for n in found if of_quotes and any(holds_quotes(one, options) for one in found[n])]
    # A matrix beside chains was worked out from them, or is of another market.
    chains = [n for n in used if any(holds_premiums(one, options) for one in found[n])]
    used = [n for n in used if n in chains or not (chains and any(o.is_matrix for o in found[n]))]
    used = used or [name for name in found if found[name]]
    sections = [section for name in used for section in found[name]]
    if not used or (len(used) > 1 and not (of_quotes and holds_quotes(sections[0], options))):
        return None
    others = {name: rows for name, rows in grids.items() if name not in used}
    if len(sections) > 1 or sections[0].is_matrix:
        # A sheet of inputs, such as the date and the spot, speaks for all the others.
        stated = [row for rows in others.values() for row in _texts(rows[:30]) if states_facts(row)]
        sections[0].titles[:0] = map(as_line, stated)
    if table := stacked_table(account, sections, options):
        account.format = f"workbook, sheet{'s' * (len(used) > 1)} {listed(used)}"
        _leave_out_sheets(account, others)
    elif others and of_quotes and holds_quotes(sections[0], options):
        header = _grid_header(grids[used[0]], extra_names)
        account.format = f"workbook, sheet {used[0]}"
        _leave_out_sheets(account, others)
        return None if header is None else _grid_table(account, grids[used[0]], header)
    return table


def _has_words_among_rows(rows: Grid) -> bool:
    kinds = [any(isinstance(cell, float | int) for cell in row) for row in rows if any(row)]
    return any(above and not below for above, below in itertools.pairwise(kinds[:-5])) or not any(
        kinds[:SAMPLE_ROWS]
    )


def _leave_out_sheets(account: FileAccount, grids: Mapping[str, Grid]) -> None:
    for name, rows in grids.items():
        texts = _texts(rows)
        if count := sum(is_record(row) and not states_facts(row) for row in texts):
            account.dropped["on another sheet"] = account.dropped.get("on another sheet", 0) + count
            message = f"sheet {name}, with {count:,} rows of figures, is left out"
            if count > 2 and any(sum(map(is_datum, row)) > 3 for row in texts):
                account.warnings.append(f"{message}. To read it, give {setting('sheet', name)}.")
            else:
                account.note(message)


def _documents(text: str, decoder: json.JSONDecoder) -> Iterator[object]:
    """One document, or many one after another, as in JSON lines."""
    end = 0
    while found := _NEXT_DOCUMENT.search(text, end):
        document, end = decoder.raw_decode(text, found.start())
        yield document


def _json_table(
    source: Source,
    account: FileAccount,
    encoding: str,
    options: FileOptions,
    extra_names: Collection[str],
) -> Table:
    account.format = "JSON"
    data = source.read(int(min(source.limit, 1e9) * 1e6 / _OBJECT_OVERHEAD) + 1)
    source.check_size(_OBJECT_OVERHEAD * len(data))
    text = _NOT_JSON.sub("", data.decode(encoding, "replace").lstrip("\ufeff"))
    quotes = QuoteCount()
    try:
        documents = list(_documents(text, json.JSONDecoder(object_hook=quotes)))
    except (ValueError, RecursionError) as error:
        raise account.error(f"is cut short or is not valid JSON ({error}).") from None
    document = documents[0] if len(documents) == 1 else documents
    if isinstance(document, list) and all(
        isinstance(row, list) and not any(isinstance(cell, list | dict) for cell in row)
        for row in document
    ):
        if table := _stacked_sheets(account, {"": document}, options, extra_names):
            account.format = "JSON"
            return table
        if header := _grid_header(document, extra_names):
            return _grid_table(account, document, header)
    try:
        records = flat_records(document, account, quotes.count)
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError) as error:
        raise account.error(
            f"is JSON that does not make a table ({error}). Save it as a list of records."
        ) from None
    return _records_table(account, records)


def _records_table(account: FileAccount, records: Sequence[Mapping[str, object]]) -> Table:
    if not records:
        raise account.error(f"is {account.format}, but holds no list of records or columns.")
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [[record.get(name) for name in names] for record in records]
    return _grid_table(account, rows, Header(names, [], [], 0, 0))
