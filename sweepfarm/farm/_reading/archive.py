"""What becomes of the rows of files that an earlier run took, and that this one does not name."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from sweepfarm.farm._cells.axes import show_some
from sweepfarm.farm._sources.memory import Fragment, Memory, Reading

KeyDay = tuple[str, str]

WITHDRAW = "To withdraw a file's rows: sweepfarm discard STORE --file NAME"


def some(names: Iterable[str]) -> str:
    return show_some(np.array(sorted(set(names))))


def _files(readings: Sequence[Reading], state: str) -> str:
    count = len(readings)
    return f"{count:,} file{'s' * (count != 1)} now {state} ({some(e.name for e in readings)})"


def archived_note(readings: Sequence[Reading], version: str) -> str:
    text = f"the store keeps the rows of {_files(readings, 'archived')}"
    if older := sum(not each.how.startswith(version) for each in readings):
        text += f", {older:,} as another version of the reader read them"
    return f"{text}. {WITHDRAW}"


def foreign_note(readings: Sequence[Reading]) -> str:
    return (
        f"the days of {_files(readings, 'gone')} were read with other options or for other data, "
        "and are not in this run. Their cells stay in the store. Restore the files to read them "
        f"again. {WITHDRAW}"
    )


def lost_notes(readings: Sequence[Reading]) -> list[str]:
    text = (
        f"the store has lost the rows of {_files(readings, 'archived')}, so this run lacks them. "
        f"Restore the files, or have them forgotten. {WITHDRAW}"
    )
    return [text] if readings else []


def dropped_note(lost: Iterable[tuple[str, str, str]]) -> str:
    """From the key, the day and the file's name of each day that has gone."""
    keys, days, names = zip(*lost, strict=True)
    return (
        f"{some(days)}{f' of {some(keys)}' if any(keys) else ''}: left out, since {some(names)} "
        "changed and no file has those rows now. Their cells stay in the store. To keep old days "
        "in the run, give each new file a name of its own."
    )


class Succession:
    """Compares the files that are `read` now, as readings by address, with those last taken.

    An `absent` file gives up a day for good if its rows have moved to another file, if they are a
    copy of rows since corrected, or if a file has newly brought other rows of that day. `replaced`
    has those days by address, and `overruled` the last kind, with the name of the newer file.
    `dropped` has the days that a file had and now lacks, with its name.
    Equal rows are stored in equal blobs, so fragments tell a moved file from a new one.
    """

    def __init__(self, memory: Memory, read: Mapping[str, str], absent: Collection[str]) -> None:
        self.replaced: dict[str, set[KeyDay]] = {}
        self.overruled: dict[str, dict[KeyDay, str]] = {}
        self.dropped: dict[KeyDay, str] = {}
        brought, corrected = dict[Fragment, str](), set[Fragment]()
        for address, name in read.items():
            now, tenure = memory.readings[name], memory.taken.get(address)
            if tenure and tenure.reading == name and not tenure.replaced:
                continue
            before = memory.held_by(address)
            had, has = {each[:2] for each in before}, {each[:2] for each in now.fragments}
            if tenure and memory.readings[tenure.reading].options != now.options:
                days = {day for _, day in had}
                had = {each for each in has if each[1] in days}  # Its keys may be others.
            self.dropped |= dict.fromkeys(had - has, now.name)
            corrected |= {each for each in before if each[:2] in has} - {*now.fragments}
            if absent:
                brought |= {each: now.name for each in now.fragments if each[:2] not in had}
        if not absent or not (brought or corrected):
            return
        moved = {e for address in memory.taken for e in memory.held_by(address) if e in brought}
        newer = {each[:2]: name for each, name in brought.items() if each not in moved}
        for address in absent:
            for each in memory.held_by(address):
                is_obsolete = each in moved or each in corrected
                if is_obsolete or each[:2] in newer:
                    self.replaced.setdefault(address, set()).add(each[:2])
                    if not is_obsolete:
                        self.overruled.setdefault(address, {})[each[:2]] = newer[each[:2]]
