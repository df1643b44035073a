"""Opens any container as a `Table`. The content decides what a file is, never its suffix."""

import datetime as dt
import io
import json
import re
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import unknown_name
from sweepfarm.market._options import FileOptions, setting
from sweepfarm.market._read.cotahist import OPENING, read_cotahist
from sweepfarm.market._read.delimited import delimited_table
from sweepfarm.market._read.files import HEAD_BYTES, Source, detect_encoding
from sweepfarm.market._read.layouts import KNOWN_NAMES, SIDES, plain
from sweepfarm.market._read.table import SAMPLE_ROWS, Column, Header, Table, find_header
from sweepfarm.market._report import FileAccount, listed

Grid = Sequence[Sequence[object]]

_NOT_TABLES = {b"%PDF": "a PDF document", b"\x89PNG": "an image", b"\xff\xd8\xff": "an image"}
_DATE_PARTS = (("year", "month", "day"), ("ano", "mes", "dia"))
# Comments and code fences, which come along when JSON is copied from somewhere.
_NOT_JSON = re.compile(r"^[ \t]*(?://|```).*", re.MULTILINE)
# Workbooks and JSON become Python objects, which take many times the bytes of their text.
_OBJECT_OVERHEAD = 5


def open_table(source: "Source | pd.DataFrame", options: FileOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return _with_joined_date(_frame_table(source, FileAccount("the DataFrame", "DataFrame")))
    account = FileAccount(source.name)
    table = _file_table(source, account, options)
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
    if head.startswith((b"PAR1", b"ARROW1")):
        return _arrow_table(source, account, parquet=head.startswith(b"PAR1"))
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_table(source, account, options.sheet, extra_names)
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
        return _json_table(source, account, encoding, extra_names)
    if start.startswith(OPENING):
        account.format = "fixed-width text"
        with source.open() as stream:
            frame = read_cotahist(io.TextIOWrapper(stream, encoding, "replace"), account)
        return _frame_table(frame, account)
    if len(head) == HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    return delimited_table(source, account, text, encoding, options.separator, extra_names)


def _frame_table(frame: pd.DataFrame, account: FileAccount) -> Table:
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
    from pyarrow import parquet as pq

    account.format = "Parquet" if parquet else "Arrow"
    where = pa.BufferReader(source.read()) if source.wrapping else source.name
    try:
        if parquet:
            with pq.ParquetFile(where) as file:
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                source.check_size(sum(group.total_byte_size for group in groups))
                # Runs of equal values are stored in a few bytes, so the cells are counted too.
                source.check_size(file.metadata.num_rows * file.metadata.num_columns * 4)
                cells = file.read(use_threads=False)
        else:
            cells = pa.ipc.open_file(where).read_all()
    except (pa.ArrowException, OSError):
        raise account.error("is cut short or damaged. Download or save it again.") from None
    if any(name.startswith("('") for name in cells.column_names):
        return _frame_table(cells.to_pandas(), account)
    cells = cells.select([i for i, one in enumerate(cells.schema) if not one.type.num_fields])
    headers = [re.sub(r"^__index_level_\d+__$", "", name) for name in cells.column_names]
    return Table(account, headers, lambda wanted: [Column.of(headers[i], cells[i]) for i in wanted])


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

    sample = [[cell for cell in row if isinstance(cell, str)] for row in body[:SAMPLE_ROWS]]
    return Table(account, header.names, load, header.labels, sample, header.titles, header.body + 1)


def _grid_header(rows: Grid, extra_names: Collection[str]) -> Header | None:
    return find_header([list(map(_as_text, row)) for row in rows[:SAMPLE_ROWS]], extra_names)


def _workbook_table(
    source: Source, account: FileAccount, sheet: str | None, extra_names: Collection[str]
) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    data = io.BytesIO(source.read())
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
    return _grid_table(account, grids[tables[0]], headers[tables[0]])


def _json_table(
    source: Source, account: FileAccount, encoding: str, extra_names: Collection[str]
) -> Table:
    account.format = "JSON"
    data = source.read(int(min(source.limit, 1e9) * 1e6 / _OBJECT_OVERHEAD) + 1)
    source.check_size(_OBJECT_OVERHEAD * len(data))
    text = _NOT_JSON.sub("", data.decode(encoding, "replace").lstrip("\ufeff"))
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        if isinstance(document, list) and document and isinstance(document[0], list):
            header = _grid_header(document, extra_names)
            if header is not None:
                return _grid_table(account, document, header)
        records = _records(document)
    except (ValueError, TypeError, RecursionError) as error:
        raise account.error(f"is cut short or is not valid JSON ({error}).") from None
    if not records:
        raise account.error("is JSON, but holds no list of records or columns.")
    names = list(dict.fromkeys(name for record in records for name in record))
    rows = [[record.get(name) for name in names] for record in records]
    return _grid_table(account, rows, Header(names, [], [], 0, 0))


def _records(node: object) -> list[dict[str, object]]:
    """Flat records from the shapes that pandas and web services write."""
    if isinstance(node, list):
        items = [item for item in node if isinstance(item, dict)]
        return [record for item in items for record in _records(item) or [item]]
    if not isinstance(node, dict):
        return []
    nested = {key: value for key, value in node.items() if isinstance(value, list | dict)}
    shared = {key: value for key, value in node.items() if key not in nested}
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        records = [dict(zip(map(str, node["columns"]), row, strict=True)) for row in node["data"]]
        index = node.get("index", [None] * len(records))
        return [{**record, "": key} for record, key in zip(records, index, strict=True)]
    flat: dict[str, dict[Any, object]] = {
        key: dict(enumerate(value)) if isinstance(value, list) else value
        for key, value in nested.items()
    }
    flat = {
        key: value
        for key, value in flat.items()
        if value and not any(isinstance(cell, list | dict) for cell in value.values())
    }
    if flat and len(flat) == len(nested) and not shared.keys() & {"strike", "date", "close"}:
        if not any(plain(key) in KNOWN_NAMES for key in flat):
            return [{**shared, **record, "": key} for key, record in flat.items()]
        keys = dict.fromkeys(key for column in flat.values() for key in column)
        return [{**shared, **{n: flat[n].get(key) for n in flat}, "": key} for key in keys]
    found = {key: _records(value) for key, value in nested.items() if key not in flat}
    sides = {key: SIDES[plain(key)] for key in found if plain(key) in SIDES}
    if sides:
        return [{**shared, "kind": sides[key], **one} for key in sides for one in found[key]]
    return [{**shared, **record} for record in max(found.values(), key=len, default=[])]
