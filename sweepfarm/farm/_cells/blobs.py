"""The formats in which values are stored, none of which can hold code: JSON, npz and Arrow."""

import io
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm.farm._cells.axes import Array

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None


def pack_arrays(arrays: Mapping[str, Array | str], *, compress: bool = False) -> bytes:
    """An .npz archive. Masks are always compressed: for most arrays it is not worth the time."""
    buffer = io.BytesIO()
    save: Callable[..., None] = np.savez_compressed if compress or "bits" in arrays else np.savez
    save(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack_arrays(data: bytes) -> dict[str, Array]:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def pack_frame(frame: pd.DataFrame) -> bytes:
    """An Arrow IPC file."""
    table = pa.Table.from_pandas(frame, nthreads=1)
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def pack_rows(table: pa.Table) -> bytes:
    """An Arrow IPC stream, which keeps every type as it is."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table.combine_chunks())
    return bytes(sink.getvalue())


def unpack_rows(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def unpack_frame(data: bytes) -> pd.DataFrame:
    return pa.ipc.open_file(data).read_all().to_pandas(use_threads=False)
