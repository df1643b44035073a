"""The cells of Parquet and Arrow files, and the parts of a long Parquet file."""

import contextlib

import pyarrow as pa

from sweepfarm.market._read.files import Source, Span
from sweepfarm.market._report import FileAccount

ARROW_STREAM = b"\xff\xff\xff\xff"
PART_ROWS = 1 << 18


def arrow_cells(source: Source, account: FileAccount) -> pa.Table:
    from pyarrow import parquet as pq

    start = source.read(4)
    try:
        with pa.BufferReader(source.read()) if source.wrapping else source.open_raw() as stream:
            if start != b"PAR1":
                reader = pa.ipc.open_stream if start == ARROW_STREAM else pa.ipc.open_file
                return reader(stream.read()).read_all()
            file = pq.ParquetFile(stream, pre_buffer=False)
            groups = range(file.num_row_groups)
            source.check_size(sum(file.metadata.row_group(at).total_byte_size for at in groups))
            # Runs of equal values are stored in a few bytes, so the cells are counted too.
            source.check_size(file.metadata.num_rows * file.metadata.num_columns * 4)
            if source.row_groups is None:
                return file.read(use_threads=False)
            return file.read_row_groups(source.row_groups, use_threads=False)
    except (pa.ArrowException, OSError):
        raise account.error("is cut short or damaged. Download or save it again.") from None


def row_group_spans(source: Source) -> list[Span]:
    """Runs of a plain Parquet table's row groups, none of them short. Other files have none."""
    from pyarrow import parquet as pq

    sizes: list[int] = []
    with contextlib.suppress(pa.ArrowException, OSError), source.open_raw() as stream:
        if not source.wrapping:
            file = pq.ParquetFile(stream)
            if not any(e.type.num_fields or e.name.startswith("('") for e in file.schema_arrow):
                sizes = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
    spans, start, omitted, rows, total = list[Span](), 0, 0, 0, sum(sizes)
    for stop, size in enumerate(sizes, 1):
        rows += size
        if stop == len(sizes) or (rows - omitted >= PART_ROWS and total - rows >= PART_ROWS / 8):
            spans.append(Span(start, stop, omitted))
            start, omitted = stop, rows
    return spans
