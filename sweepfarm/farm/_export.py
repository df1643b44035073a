"""A stage as a CSV, Parquet or NetCDF file."""

from __future__ import annotations

import importlib.util
import math
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.outputs import DONE, FAILED, FORMS, LEFT_OUT, PENDING, STATUS, TRACEBACK
from sweepfarm.farm._storage.disk import patiently
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.results import as_tree, stage_dataset
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store

if TYPE_CHECKING:
    import xarray as xr

_ROWS_AT_ONCE = 1_000_000
_STATUS_NAMES = {PENDING: "pending", DONE: "done", FAILED: "failed", LEFT_OUT: "left out"}


def _slabs(dataset: xr.Dataset, dims: list[str]) -> Iterator[xr.Dataset]:
    rows = math.prod(dataset.sizes[dim] for dim in dims)
    if rows <= _ROWS_AT_ONCE:
        yield dataset
        return
    step = max(_ROWS_AT_ONCE * dataset.sizes[dims[0]] // rows, 1)
    for start in range(0, dataset.sizes[dims[0]], step):
        yield from _slabs(dataset.isel({dims[0]: slice(start, start + step)}), dims[1:])


def _tables(stage: Stage, variables: list[str]) -> tuple[Iterator[pd.DataFrame], list[str]]:
    """Rows of the chosen outputs, and the names of the outputs that are left out."""
    known = {k: v for k, v in stage.layout.variables.items() if k not in (TRACEBACK, FORMS)}
    for name in variables:
        if name not in known:
            raise unknown_name("output", name, known)
    chosen = variables or [name for name, each in known.items() if not each.dims]
    if not variables and not any(known[name].kind != "text" for name in chosen):
        shape = next((each.dims for each in known.values() if each.dims), ())
        chosen += [name for name, each in known.items() if each.dims and each.dims == shape]
    inner = list(dict.fromkeys(dim for name in chosen for dim in known[name].dims))
    dims = [*stage.axes, *inner]
    dataset = stage_dataset(stage)[[STATUS, *chosen]]
    padded = [dim for dim in inner if stage.layout.dimensions[dim].labels is None]

    def rows() -> Iterator[pd.DataFrame]:
        for slab in _slabs(dataset, dims):
            frame = slab.compute().expand_dims([] if dims else ["cell"]).to_dataframe(dims or None)
            frame = frame.reset_index(drop=not dims)
            if padded:  # Drop the padding, but keep a row for every cell.
                arrays = frame[[name for name in chosen if known[name].dims]]
                is_padding = (arrays.isna() | (arrays == "")).all(axis=1) & frame[padded].any(
                    axis=1
                )
                frame = frame[~is_padding]
            yield frame.assign(status=frame[STATUS].map(_STATUS_NAMES))

    return rows(), [name for name in known if name not in chosen and not variables]


def _as_plain_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""

    def quoted(texts: pd.Series) -> pd.Series:
        return texts.astype("string").str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)

    texts = frame.select_dtypes(include=["object", "string"])
    return frame.assign(**{name: quoted(column) for name, column in texts.items()})


def _write_csv(tables: Iterator[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for index, frame in enumerate(tables):
            _as_plain_text(frame).to_csv(file, index=False, header=index == 0)


def _write_parquet(tables: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow.parquet as pq

    first = pa.Table.from_pandas(next(tables), preserve_index=False)
    # Given a name, Arrow would try it as a URL.
    with path.open("wb") as file, pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for frame in tables:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))


def export(where: Where, output: Path, stage: str | None, variables: list[str]) -> list[str]:
    """Write the file; returns the array outputs that a table of one row a cell left out."""
    store = Store.open(where)
    stages = load_stages(store)
    suffix = output.suffix.lower()
    if suffix not in (".csv", ".parquet", ".nc"):
        raise InputError(f"cannot tell the format of {output}; end it with .csv, .parquet or .nc.")
    if stage is None and len(stages) == 1:
        (stage,) = stages
    if stage is None and suffix != ".nc":
        raise InputError(f"choose a stage with --stage: {', '.join(stages)}.")
    if stage is not None and stage not in stages:
        raise unknown_name("stage", stage, stages)
    partial = output.absolute().with_name(f"{uuid.uuid4().hex}.partial")
    left_out: list[str] = []
    try:
        if stage is not None and suffix != ".nc":
            tables, left_out = _tables(stages[stage], variables)
            (_write_csv if suffix == ".csv" else _write_parquet)(tables, partial)
        else:
            _write_netcdf(store, stages, stage, partial)
        patiently(os.replace, partial, output)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}.") from None
    finally:
        partial.unlink(missing_ok=True)
    return left_out


def _write_netcdf(store: Store, stages: dict[str, Stage], stage: str | None, path: Path) -> None:
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError("NetCDF needs two more packages. Run: pip install h5netcdf h5py")

    def dataset(name: str) -> xr.Dataset:
        found = stage_dataset(stages[name])
        # Encoding text and dates looks at every value.
        return found.assign({k: v.compute() for k, v in found.items() if v.dtype.kind in "OM"})

    content = dataset(stage) if stage else as_tree(store, {name: dataset(name) for name in stages})
    content.to_netcdf(path, engine="h5netcdf")
