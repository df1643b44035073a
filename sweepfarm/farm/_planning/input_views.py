"""What each date's cells see of an input, and whether that is still what stored cells saw.

An input that has only gained data makes its cells `stale`, and they are recomputed unasked. One
that has lost or altered data also has a `change` to name, and needs the user's consent.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm._cells.axes import DATE, Array, Axis, Mask, Positions, show, show_some
from sweepfarm.farm._cells.table import Catalogue, Data, KeyedTable, Table
from sweepfarm.farm._planning.job import InputSpec
from sweepfarm.farm._planning.plan import StagePlan
from sweepfarm.farm._planning.rounding import but_for_rounding
from sweepfarm.farm._planning.treatments import lacking_step
from sweepfarm.farm._planning.windows import lagged, windows
from sweepfarm.farm._sources.stored import StoredTable
from sweepfarm.farm._storage.links import by_key, over_grid
from sweepfarm.farm._storage.store import KEYED_TABLES, Store

Arrays = Mapping[str, Array]

_KEYS_NAMED = 5


@dataclass(frozen=True, eq=False)
class InputView:
    """`stale` runs along the grown dates, or is a scalar. `write` returns the view's blob.

    With `keys`, `stale` has such a row for each of them.
    """

    stale: Mask
    change: str | None
    write: Callable[[], str]
    keys: Axis | None = None

    def stale_cells(self, stored: Mapping[str, Axis]) -> Mask:
        """It broadcasts over the stored grid."""
        stale, dims = self.stale, list[str]()
        if self.keys is not None:
            rows = {"keys": self.keys.values, "stale": stale}
            stale, dims = by_key(rows, "stale", stored[self.keys.name], False), [self.keys.name]
        if stale.ndim > len(dims):
            stale, dims = stale[..., : len(stored[DATE])], [*dims, DATE]
        return over_grid(stale, dims, stored) if dims else stale


def _lengthened(old: Arrays | None, key: str, size: int, fill: object, dtype: DTypeLike) -> Array:
    values = np.full(size, fill, dtype=dtype)
    if old is not None and key in old:
        values[: len(old[key])] = old[key]
    return values


def _put_table(store: Store, table: Table, latest: str | None, *, compress: bool = False) -> str:
    """Its catalogue's blob. Days that the `latest` catalogue has are not written again."""
    if isinstance(table, StoredTable):
        return store.put_arrays(table.catalogue_in(store).to_arrays(), compress=compress)
    earlier = Catalogue(**store.get_arrays(latest)) if latest else None
    return store.put_arrays(table.store(earlier, store.put).to_arrays(), compress=compress)


def _store_table(store: Store, name: str, table: Table) -> str:
    blob = _put_table(store, table, (store.read(f"data/{name}") or {}).get("catalogue"))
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
    data: Data,
    old: Arrays | None,
) -> InputView:
    if isinstance(data, Table) and spec.by is None:
        return _view(
            store, stage, axes, spec, data, old, lambda: _store_table(store, spec.source, data)
        )
    assert stage.keying is not None
    return _keyed_view(store, stage, axes, spec, data.split(stage.keying.name), old)


def _keyed_view(
    store: Store,
    stage: StagePlan,
    axes: Mapping[str, Axis],
    spec: InputSpec,
    table: KeyedTable,
    old: Arrays | None,
) -> InputView:
    """Each key has the view that its table would have alone, on the dates that it has."""
    by, has = table.axis.name, stage.keying.has if stage.keying else None
    listed, record = stage.axes[by], f"data/{spec.source}.{by}"
    names, parts = list(map(str, listed.values.tolist())), table.parts_at(listed)
    rows = axes[by].positions(listed.values)
    blobs = np.full(len(axes[by]), "", "U32") if old is None else by_key(old, "views", axes[by], "")
    catalogues: dict[str, str] = {}

    def view_of(at: int, findings: list[str]) -> InputView:
        def put() -> str:
            latest = catalogues.get(names[at])
            catalogues[names[at]] = _put_table(store, parts[at], latest, compress=True)
            return catalogues[names[at]]

        own = {} if has is None else {DATE: stage.axes[DATE].take(has[at])}
        before = store.get_arrays(str(blobs[rows[at]])) if blobs[rows[at]] else None
        alone = replace(stage, axes=own, findings=findings)
        return _view(store, alone, axes, spec, parts[at], before, put)

    stale = np.zeros((len(axes[by]), *([] if has is None else [len(axes[DATE])])), dtype=bool)
    changes, findings = list[str](), list[str]()
    for at in np.flatnonzero(blobs[rows] != "").tolist():
        found: list[str] = []
        view, key = view_of(at, found), f"{by} {show(listed.values[at])}"
        stale[rows[at]] = view.stale
        changes += [f"for {key}, {view.change}"] if view.change else []
        if has is not None and not has[at].all():
            found += _orphans(stage, axes[DATE], store.get_arrays(str(blobs[rows[at]])), ~has[at])
        findings += [f"For {key}: {text}" for text in found]
    for texts in (changes, findings):
        if len(texts) > _KEYS_NAMED:
            texts[_KEYS_NAMED:] = [f"and likewise for {len(texts) - _KEYS_NAMED:,} more"]
    stage.findings.extend(findings)

    def write() -> str:
        store.need(KEYED_TABLES)
        catalogues.update(store.read(record) or {})
        views = blobs.copy()
        # They are worked out again, since all of them at once would fill the memory.
        views[rows] = [view_of(at, []).write() for at in range(len(listed))]
        store.write(record, catalogues)
        dated = np.array(has is not None)
        return store.put_arrays({"dated": dated, "keys": axes[by].values, "views": views})

    return InputView(stale, "; ".join(changes) or None, write, axes[by])


def _orphans(stage: StagePlan, dates: Axis, old: Arrays, lacking: Mask) -> list[str]:
    """Words for a key's dates that an earlier run had, and that this one is `lacking`."""
    seen = _lengthened(old, "catalogue", len(dates), "", "U32") != ""
    days = stage.axes[DATE].values[lacking]
    if not len(days := days[seen[dates.positions(days)]]):
        return []
    return [
        f"stage {stage.name} leaves out date {show_some(days)}, which an earlier run had. What "
        "that run stored stays, for open_results to show, but is in no gather."
    ]


def _view(
    store: Store,
    stage: StagePlan,
    axes: Mapping[str, Axis],
    spec: InputSpec,
    table: Table,
    old: Arrays | None,
    put: Callable[[], str],
) -> InputView:
    """`put` stores the table, and returns its catalogue's blob."""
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
    lost: list[Array] = []
    rounded = np.zeros(len(at), dtype=bool)
    for blob in np.unique(view["catalogue"][stale]):
        before = Catalogue(**store.get_arrays(str(blob)))
        depth = np.zeros(len(before.day) + 1, dtype=np.int64)
        own = np.flatnonzero(stale[at] & (view["catalogue"][at] == blob))
        starts, stops, cuts = (view[key][at[own]] for key in ("start", "stop", "cut"))
        np.add.at(depth, starts, 1)
        np.add.at(depth, stops, -1)
        was_seen = np.cumsum(depth)[:-1] > 0
        if blob not in store.spoilt_catalogues:
            before = but_for_rounding(store, before, was_seen, table)
        lost.append(before.day[was_seen & ~np.isin(before.digest, new.digest)])
        same_days = before.digest_of(starts, stops) == new.digest_of(start[own], stop[own])
        rounded[own] = same_days & (cuts == cut[own])
    if rounded.any():
        # Such cells keep the rows that they saw. The new digest spares the next run this work.
        differs, stale[at[rounded]] = differs & ~rounded, False
        view["digest"][at[rounded]] = digest[rounded]
        note = (
            f"Stage {stage.name} takes data {spec.source!r} as unchanged where it differs from the "
            "stored data only by rounding, as on another CPU or with other libraries."
        )
        stage.findings.extend({note} - set(stage.findings))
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
    days = np.unique(np.concatenate(lost)) if lost else np.array([])
    change = (
        f"data {spec.source!r} is different or missing on {show_some(days)}" if len(days) else None
    )
    if change and (step := lacking_step(store, table, view["catalogue"], view["stop"] * stale)):
        change += f": the stored days were prepared without {step}"
    unlisted = np.delete(view["catalogue"], at), np.delete(view["stop"], at)
    if step := lacking_step(store, table, *unlisted):
        warnings.warn(
            f"stage {stage.name} also holds dates that were prepared without {step}, so they "
            "cannot be compared with this run's. Run all the files with --recompute, or use "
            "another store.",
            SweepfarmWarning,
            stacklevel=2,
        )

    def write() -> str:
        lacks_rows = seen_before.any() and np.isin(view["catalogue"][at], store.spoilt_catalogues)
        if (renewed := differs | lacks_rows).any():
            view["catalogue"][at[renewed]] = put()
            for key, values in now.items():
                view[key][at[renewed]] = values[renewed]
        view["timed"][at] = timed
        if not view["timed"].any():
            del view["timed"], view["cut"]
        if not view["doubts"].any():
            del view["doubts"]
        return store.put_arrays(view, compress=bool(spec.by))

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
    stale, change, keys = np.asarray(False), None, None
    if (keying := upstream.keying) and keying.lags_within(spec.lag, spec.across):
        keys, offered = axes[keying.name], upstream.axes[DATE]
        dates = np.full((len(keys), len(axes[DATE])), "NaT", "datetime64[ns]")
        if old is not None:
            dates[:, : old["dates"].shape[1]] = by_key(old, "dates", keys, "NaT")
        view = {"by": np.array(keys.name), "keys": keys.values, "dates": dates}
        earlier = keying.earlier(upstream.axes, stage.axes, spec.lag)
        rows, columns = (axes[k].positions(stage.axes[k].values) for k in (keys.name, DATE))
        key, date = np.nonzero(earlier >= 0)
        seen, cells = offered.values[earlier[key, date]], (rows[key], columns[date])
        stale = np.zeros(dates.shape, dtype=bool)
        stale[cells] = has_moved = ~np.isnat(dates[cells]) & (dates[cells] != seen)
        if (is_gone := has_moved & (seen < dates[cells])).any():
            names = show_some(np.unique(keys.values[cells[0][is_gone]]))
            days = f"date {show_some(np.unique(dates[cells][is_gone]))} of {keys.name} {names}"
            change = f"stage {upstream.name} no longer has {days}, which it read"
        dates[cells] = seen
    elif spec.lag:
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
            stale, keys = np.asarray(True), None
            if len(gone := before.values[~axis.holds(before.values)]):
                change = f"it gathered {name} {show_some(gone)}, which the job now leaves out"

    def write() -> str:
        blobs = {f"across:{name}": store.put_arrays(a.to_arrays()) for name, a in gathered.items()}
        return store.put_arrays({**view, **blobs}, compress="by" in view)

    return InputView(stale, change, write, keys)
