"""The driver's side of writing: results that came back, gathered by tile."""

import math
import time
from collections import defaultdict
from dataclasses import replace

from sweepfarm.farm._cells.outputs import OutputError, Results, failures
from sweepfarm.farm._storage.layout import Layout
from sweepfarm.farm._storage.rewrite import make_room
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.tiles import Written

_SHARE_OF_TIME = 0.1
_WORK_AT_RISK = 1.0  # Seconds.
_TILES_REMEMBERED = 2  # Blocks go through the tiles in turn, so few are part-filled at once.
_MANY_LABELS, _SPARSE = 10_000, 20


class Writer:
    """The only writer of every tile that is not, at that moment, given whole to one task."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._layout = stage.layout
        self._held: list[Results] = []
        self._due = 0.0
        self._flushed = -math.inf
        self._written: dict[int, Written] = {}

    def add(self, results: Results) -> Results:
        """Returns what will be stored: a failure, if the outputs clash with other cells'."""
        try:
            self._layout = self._layout.admit(results)
        except OutputError as error:
            results = failures(results.cells, f"OutputError: {error}")
            self._layout = self._layout.admit(results)
        self._held.append(results)
        for dim, labels in results.labels.items():
            if self._layout.dimensions[dim].size > max(_MANY_LABELS, _SPARSE * len(labels)):
                remark = (
                    f"its cells share few of their labels along {dim!r}, so it is stored slowly, "
                    "and is mostly padding. Return the labels as values, as reset_index() does"
                )
                results = replace(results, remarks=(*results.remarks, remark))
        return results

    def make_room(self, results: Results) -> bool:
        """Make arrays for such results, without storing these. Returns whether they would fit."""
        try:
            layout = self._layout.admit(results)
        except OutputError:
            return False
        self._adopt(layout)
        return True

    def _adopt(self, layout: Layout) -> None:
        if layout is not self._stage.layout:
            self._written.clear()
        make_room(self._stage, layout)
        self._layout = self._stage.layout

    def flush_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.flush()

    def flush_before_waiting(self) -> None:
        """An object store charges by the request, so it is sent a second's work at a time."""
        if self._stage.store.folder.is_local or time.monotonic() - self._flushed >= _WORK_AT_RISK:
            self.flush()

    def flush(self) -> None:
        if not self._held:
            return
        started = time.monotonic()
        self._adopt(self._layout)
        by_tile: dict[int, list[Results]] = defaultdict(list)
        for results in self._held:
            for tile, index in self._layout.by_tile(results.cells):
                by_tile[tile].append(results.take(index))
        for tile, batches in by_tile.items():
            last = self._written.pop(tile, None) or Written()
            self._stage.tiles.write(tile, batches, last)
            self._written = dict([*self._written.items(), (tile, last)][-_TILES_REMEMBERED:])
        self._held, self._flushed = [], time.monotonic()
        self._due = started + min((self._flushed - started) / _SHARE_OF_TIME, 2.0)
