"""Taking back what files gave a store, and the cells that saw it."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE, Array, Mask
from sweepfarm.farm._cells.blobs import unpack_rows
from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._reading.archive import some
from sweepfarm.farm._reading.parsing import looked_at
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.memory import Memory, Reading, ledgers
from sweepfarm.farm._sources.source import ONLY_KEY
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.links import by_key, over_grid, reset
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import RECORDS, Store


class Withdrawn(NamedTuple):
    """The names of the `files`, and of those still `present`; the done `cells` that went, by stage;
    and the stages that are `unchecked`, since nothing says which data they read."""

    files: list[str]
    present: list[str]
    cells: dict[str, int]
    unchecked: list[str]

    def __str__(self) -> str:
        count, cells = len(self.files), [f"{n:,} of {name}" for name, n in self.cells.items()]
        lines = [f"Withdrew the rows of {count:,} file{'s' * (count > 1)}: {some(self.files)}."]
        if cells:
            lines.append(
                f"Discarded the cells that saw those days: {', '.join(cells)}. "
                "Run the job again, with --recompute."
            )
        if self.unchecked:
            lines.append(
                f"The latest job lacks stage {', '.join(self.unchecked)}, whose cells stay and may "
                "have seen those days. Run its job again, or discard it with --stage."
            )
        if self.present:
            lines.append(f"Still there, and read by any job that names them: {some(self.present)}.")
        return "\n".join(lines)


def _fits(path: str, pattern: str) -> bool:
    """Whether the pattern names that file or a folder above it. Only `**` crosses folders."""
    if "**" in pattern:
        return any(fnmatch.fnmatch(path, each) for each in (pattern, pattern.replace("**/", "")))
    parts, wanted = (each.replace(os.sep, "/").rstrip("/").split("/") for each in (path, pattern))
    return len(parts) >= len(wanted) and all(
        part == each or fnmatch.fnmatch(part, each)
        for part, each in zip(parts, wanted, strict=False)
    )


def _matching(known: Collection[Reading], pattern: str) -> set[str]:
    """A pattern is a file, a folder or a glob; as from here, or else a bare name."""
    text = os.path.expanduser(pattern)
    whole = text if "://" in text else os.path.abspath(text)
    addresses = {each.address for each in known} if pattern else set()
    if found := {each for each in addresses if _fits(each, whole)}:
        return found
    found = {each.address for each in known if each.name == text}
    found = found or {each for each in addresses if _fits(os.path.basename(each), text)}
    if not found:
        has = some(each.address for each in known) if known else "none"
        raise InputError(f"no file that the store keeps matches {pattern!r}. It has {has}.")
    if len(set(map(os.path.dirname, found))) > 1:
        raise InputError(f"{pattern!r} is in several folders ({some(found)}). Give its path.")
    return found


def _days(store: Store, memory: Memory, addresses: Collection[str]) -> dict[str, Array]:
    """By key, the days of rows that no other file has too."""
    fragments = {each for address in addresses for each in memory.held_by(address)}
    for address in memory.taken.keys() - addresses:
        fragments.difference_update(memory.held_by(address))
    days: dict[str, list[Array]] = {}
    held, rows = "", None
    for key, day, blob, start, count in sorted(fragments, key=lambda each: each.blob):
        if day:
            stamps = np.array([day], "M8[D]")
        else:
            if rows is None or blob != held:
                held, rows = blob, unpack_rows(store.get(blob))
            stamps = rows.slice(start, count)[0].to_numpy()
        days.setdefault(key, []).append(np.unique(stamps.astype("M8[D]")))
    return {key: np.concatenate(each) for key, each in days.items()}


def _entries_seeing(store: Store, blob: str, days: Array, size: int) -> Mask:
    """Which entries of one table's view have any of the days."""
    view, seeing = store.get_arrays(blob), np.zeros(size, bool)
    for name in filter(None, np.unique(view["catalogue"]).tolist()):
        before = np.append(0, np.cumsum(np.isin(store.get_arrays(name)["day"], days)))
        at = np.flatnonzero(view["catalogue"] == name)
        seeing[at] = before[view["stop"][at]] > before[view["start"][at]]
    return seeing


def _cells_seeing(stage: Stage, parameter: str, days: Mapping[str, Array]) -> Mask:
    store, by = stage.store, stage.recipe["inputs"][parameter].get("by")
    view = store.get_arrays(stage.views[parameter])
    keys = list(map(str, stage.axes[by].values.tolist())) if by else [ONLY_KEY]
    blobs = by_key(view, "views", stage.axes[by], "").tolist() if by else [stage.views[parameter]]
    seeing = np.zeros((len(keys), len(stage.axes[DATE]) if view["dated"] else 1), bool)
    for row, key, blob in zip(seeing, keys, blobs, strict=True):
        if blob and (own := days.get(key, days.get(ONLY_KEY))) is not None:
            row[:] = _entries_seeing(store, blob, own, len(row))
    dims = [by] * bool(by) + [DATE] * bool(view["dated"])
    return over_grid(seeing.reshape([len(stage.axes[each]) for each in dims]), dims, stage.axes)


def _tables_read(store: Store, stages: Mapping[str, Stage]) -> dict[tuple[str, str], str | None]:
    """By stage and input, the data's name. Only the latest job's record has those."""
    recorded = (store.read("job") or {}).get("stages", {})
    names = {each.partition(".")[0] for each in store.folder.names(f"{RECORDS}/data")}
    only = names.pop() if len(names) == 1 else None
    return {
        (name, each): recorded.get(name, {}).get("inputs", {}).get(each, {}).get("from", only)
        for name, stage in stages.items()
        for each in stage.recipe["inputs"]
        if each not in stage.upstream and stage.layout.tile is not None
    }


def _done(stage: Stage) -> int:
    return int(np.count_nonzero(stage.tiles.status() == DONE))


def withdraw(where: Where, patterns: Collection[str]) -> Withdrawn:
    """Forget the files that match. Cells that saw their days become pending, with their readers."""
    store = Store.open(where)
    with Claim(store):
        memories = {data: Memory(store, data) for data in ledgers(store)}
        known = [
            each.readings[t.reading] for each in memories.values() for t in each.taken.values()
        ]
        forgotten = {address for each in patterns for address in _matching(known, each)}
        chosen = {data: forgotten & each.taken.keys() for data, each in memories.items()}
        stages = load_stages(store)
        tables = _tables_read(store, stages)
        before = {name: _done(stage) for name, stage in stages.items()}
        for data in filter(chosen.get, chosen):
            days = _days(store, memories[data], chosen[data])
            for name, parameter in (each for each, read in tables.items() if read == data):
                reset(stages[name], _cells_seeing(stages[name], parameter, days), stages)
            memories[data].withdraw(chosen[data])  # Last, so that a kill leaves it to do again.
        cells = {k: n for k, stage in stages.items() if (n := before[k] - _done(stage))}
    files = [File(each.address, each.name) for each in known if each.address in forgotten]
    present = [each.name for each in looked_at(files) if isinstance(each, File)]
    unchecked = sorted({name for (name, _), read in tables.items() if read is None})
    return Withdrawn(sorted({each.name for each in files}), present, cells, unchecked)
