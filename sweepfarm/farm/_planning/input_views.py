"""What each date's cells see of an input, and whether that is still what stored cells saw.

An input that has only gained data makes its cells `stale`, and they are recomputed unasked. One
that has lost or altered data also has a `change` to name, and needs the user's consent.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm._cells.axes import DATE, Array, Axis, Mask, Positions, show_some
from sweepfarm.farm._cells.table import Catalogue, Table
from sweepfarm.farm._planning.job import InputSpec
from sweepfarm.farm._planning.plan import StagePlan
from sweepfarm.farm._planning.windows import lagged, windows
from sweepfarm.farm._storage.store import Store

Arrays = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class InputView:
    """`stale` runs along the stored dates, or is a scalar. `write` returns the view's blob."""

    stale: Mask
    change: str | None
    write: Callable[[], str]


def _lengthened(old: Arrays | None, key: str, size: int, fill: object, dtype: DTypeLike) -> Array:
    values = np.full(size, fill, dtype=dtype)
    if old is not None and key in old:
        values[: len(old[key])] = old[key]
    return values


def _store_table(store: Store, name: str, table: Table) -> str:
    latest = store.read(f"data/{name}")
    earlier = Catalogue(**store.get_arrays(latest["catalogue"])) if latest else None
    blob = store.put_arrays(table.store(earlier, store.put).to_arrays())
    store.write(f"data/{name}", {"catalogue": blob})
    return blob


def _report_whole_days(
    stage: StagePlan, dates: Axis, table: Table, listed: Positions, whole_days: Mask, stale: Mask
) -> None:
    """Tell of stored cells that were given whole days, although their dates are moments."""
    suspect = whole_days & dates.labels().is_timed()
    if (suspect & stale).any():
        stage.findings.append(
            f"Stage {stage.name} computes date {show_some(dates.values[suspect & stale])} again: "
            "the stored cells saw whole days, and not just the data up to their times."
        )
    suspect[listed] = False
    if suspect.any() and (table.has_times or dates.labels().is_aware().any()):
        warnings.warn(
            f"stage {stage.name} holds cells at date {show_some(dates.values[suspect])} that were "
            "given whole days, and may have seen data after their times. List those dates in the "
            "job to have them checked and computed again.",
            SweepfarmWarning,
            stacklevel=2,
        )


def table_view(
    store: Store,
    stage: StagePlan,
    axes: Mapping[str, Axis],
    spec: InputSpec,
    table: Table,
    old: Arrays | None,
) -> InputView:
    new = table.catalogue
    dated = DATE in axes and axes[DATE].kind == "dates"
    size, at, start, stop = 1, np.array([0]), np.array([0]), np.array([len(new.day)])
    cut, timed = np.array([0]), np.array([False])
    if dated:
        size, at = len(axes[DATE]), axes[DATE].positions(stage.axes[DATE].values)
        start, stop, cut = windows(table, spec, stage.axes[DATE].labels())
        timed = stage.axes[DATE].labels().is_timed()
    digest, doubts = table.digest_of(start, stop, cut), new.doubts_of(start, stop)
    now = {"start": start, "stop": stop, "digest": digest, "cut": cut, "doubts": doubts}
    view = {
        "dated": np.array(dated),
        "catalogue": _lengthened(old, "catalogue", size, "", "U32"),
        **{key: _lengthened(old, key, size, 0, each.dtype) for key, each in now.items()},
        "timed": _lengthened(old, "timed", size, False, bool),
    }
    seen_before = view["catalogue"][at] != ""
    differs = ~seen_before | (view["digest"][at] != digest)
    stale = np.zeros(size, dtype=bool)
    stale[at[differs & seen_before]] = True
    if dated:
        whole_days = (view["catalogue"] != "") & ~view["timed"]
        _report_whole_days(stage, axes[DATE], table, at, whole_days, stale)
    if (doubted := ~differs & (view["doubts"][at] != doubts)).any():
        differs, stale[at[doubted]] = differs | doubted, True
        cells = f"date {show_some(axes[DATE].values[at[doubted]])}" if dated else "its cells"
        stage.findings.append(
            f"Stage {stage.name} computes {cells} again: data {spec.source!r} is the same, but "
            "raises other doubts than when they were stored."
        )
    lost: list[Array] = []
    for blob in np.unique(view["catalogue"][stale]):
        before = Catalogue(**store.get_arrays(str(blob)))
        depth = np.zeros(len(before.day) + 1, dtype=np.int64)
        entries = stale & (view["catalogue"] == blob)
        np.add.at(depth, view["start"][entries], 1)
        np.add.at(depth, view["stop"][entries], -1)
        was_seen = np.cumsum(depth)[:-1] > 0
        lost.append(before.day[was_seen & ~np.isin(before.digest, new.digest)])
    days = np.unique(np.concatenate(lost)) if lost else np.array([])
    change = (
        f"data {spec.source!r} is different or missing on {show_some(days)}" if len(days) else None
    )

    def write() -> str:
        if differs.any():
            view["catalogue"][at[differs]] = _store_table(store, spec.source, table)
            for key, values in now.items():
                view[key][at[differs]] = values[differs]
        view["timed"][at] = timed
        if not view["timed"].any():
            del view["timed"], view["cut"]
        if not view["doubts"].any():
            del view["doubts"]
        return store.put_arrays(view)

    return InputView(stale if dated else np.asarray(stale[0]), change, write)


def stage_view(
    store: Store,
    stage: StagePlan,
    axes: Mapping[str, Axis],
    spec: InputSpec,
    upstream: StagePlan,
    old: Arrays | None,
) -> InputView:
    view: dict[str, Array] = {}
    stale, change = np.asarray(False), None
    if spec.lag:
        offered = upstream.axes[DATE]
        at = axes[DATE].positions(stage.axes[DATE].values)
        seen = offered.values[lagged(offered, stage.axes[DATE].values, spec.lag)]
        dates = view["dates"] = _lengthened(old, "dates", len(axes[DATE]), "NaT", "datetime64[ns]")
        moved = at[~np.isnat(dates[at]) & (dates[at] != seen)]
        stale = np.isin(np.arange(len(dates)), moved)
        if len(gone := np.setdiff1d(dates[moved], offered.values)):
            change = f"stage {upstream.name} no longer has date {show_some(gone)}, which it read"
        dates[at] = seen
    gathered = {name: Axis(name, upstream.axes[name].values) for name in spec.across}
    for name, axis in gathered.items() if old is not None else ():
        before = Axis.from_arrays(name, store.get_arrays(str((old or {})[f"across:{name}"])))
        if axis.kind != before.kind or not np.array_equal(axis.values, before.values):
            stale = np.asarray(True)
            if len(gone := before.values[~axis.holds(before.values)]):
                change = f"it gathered {name} {show_some(gone)}, which the job now leaves out"

    def write() -> str:
        blobs = {f"across:{name}": store.put_arrays(a.to_arrays()) for name, a in gathered.items()}
        return store.put_arrays({**view, **blobs})

    return InputView(stale, change, write)
