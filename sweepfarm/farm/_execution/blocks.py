"""Cutting a stage's cells into blocks. This is policy only: it needs no cluster and no store."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm.farm._cells.axes import Mask, Positions
from sweepfarm.farm._execution.suspects import Batch, Suspects
from sweepfarm.farm._execution.work import WorkerDeath
from sweepfarm.farm._storage.layout import Layout

PROBES = 32
_SHORTEST, _USUAL, _LONGEST = 0.1, 0.5, 10.0  # Seconds of work in a block.
_WHOLE_TILE = 2.0  # Seconds that a block may take, if its worker can then write the tile.
_BLOCKS_PER_SECOND = 40  # What a driver handles with time to spare.


@dataclass(frozen=True, eq=False)
class Block(Batch[Positions]):
    """With `tile`, nothing else touches that tile, so the worker may write it."""

    seconds: float = _USUAL
    tile: int | None = None

    @property
    def cells(self) -> Positions:
        return self.items


class Blocks:
    """Hands out the cells of `todo`, in blocks sized from what earlier ones cost.

    A stage with no results yet starts with single cells from all over the grid. They show what
    the study returns and, if all fail alike, that the fault is not one corner's. With
    `urgent`, a cell that kills workers is found before others are begun.
    """

    def __init__(self, todo: Mask, *, probe: bool, most_cells: int, urgent: bool = False) -> None:
        self.remaining = int(np.count_nonzero(todo))
        self.cost: float | None = None
        self._todo = np.array(todo)
        self._most_cells = most_cells
        self._probes = deque(self._spread() if probe else [])
        self._probed: list[int] = []
        self._tiles: Iterator[tuple[int, Positions]] | None = None
        self._probed_tiles: set[int] = set()
        self._pieces: deque[Positions] = deque()
        self._suspects: Suspects[Block] = Suspects(urgent=urgent)

    def _spread(self) -> list[int]:
        flat = self._todo.reshape(-1)
        if self.remaining <= 2 * PROBES:
            return list(np.flatnonzero(flat)[:PROBES])
        if self.remaining < flat.size // 8:
            candidates = np.flatnonzero(flat)
            return list(np.random.default_rng(0).choice(candidates, PROBES, replace=False))
        drawn = np.random.default_rng(0).integers(flat.size, size=64 * PROBES)
        return list(dict.fromkeys(drawn[flat[drawn]].tolist()))[:PROBES]

    @property
    def probing(self) -> bool:
        return self._tiles is None

    def start_tiles(self, layout: Layout) -> None:
        self._probes.clear()
        self._probed_tiles = {tile for tile, _ in layout.by_tile(np.array(self._probed, np.intp))}
        self._tiles = layout.tiles(self._todo)

    def repeat(self, probes: Iterable[Block]) -> None:
        """Have these computed again with their tiles, which workers may then write."""
        for cell in (int(each.cells[0]) for each in probes):
            self._probed.remove(cell)
            self._todo.reshape(-1)[cell] = True
            self.remaining += 1

    def observe(self, cells: int, seconds: float) -> None:
        """The latest cost, not a mean: first blocks include compilation, and costs drift."""
        if cells:
            self.cost = seconds / cells

    def window(self, slots: int) -> int:
        """Tasks to keep in flight: a spare for each slot hides latency, but unbalances the end."""
        slots = max(slots, 1)
        if self.cost is None or self.cost > _USUAL or self.remaining < 4 * slots:
            return slots
        return 2 * slots

    def next(self, slots: int, in_flight: Collection[Block]) -> Block | None:
        block = self._suspects.next(in_flight, lambda: self._choose(max(slots, 1)))
        self.remaining -= 0 if block is None else len(block.cells)
        return block

    def _choose(self, slots: int) -> Block | None:
        if self._probes:
            self._probed.append(cell := self._probes.popleft())
            self._todo.reshape(-1)[cell] = False
            return Block(np.array([cell]))
        seconds = min(max(_USUAL, slots / _BLOCKS_PER_SECOND), _LONGEST)
        size = 1
        if self.cost is not None:
            if slots > 1:  # Blocks shrink towards the end, so that workers finish together.
                seconds = min(seconds, max(self.remaining * self.cost / (2 * slots), _SHORTEST))
            size = max(int(seconds / max(self.cost, 1e-9)), 1)
        tile = None
        if self._pieces:
            cells = self._pieces.popleft()
        elif self._tiles is not None and (fresh := next(self._tiles, None)):
            tile, cells = fresh
        else:
            return None
        if self.cost is not None and slots > 1 and tile not in (None, *self._probed_tiles):
            whole = len(cells) * self.cost
            if whole <= _WHOLE_TILE and len(cells) <= self.remaining / (2 * slots):
                size, seconds = max(size, len(cells)), max(seconds, whole)
        if len(cells) > min(1.5 * size, self._most_cells):
            size = min(size, self._most_cells)
            self._pieces.appendleft(cells[size:])
            tile, cells = None, cells[:size]
        # The time box catches cells that cost far more than their neighbours did.
        return Block(cells, 2 * seconds, None if tile in self._probed_tiles else tile)

    def give_back(self, cells: Positions) -> None:
        if len(cells):
            self.remaining += len(cells)
            self._pieces.appendleft(cells)

    def retry(self, block: Block) -> None:
        self.remaining += len(block.cells)
        self._suspects.add(block)

    def convicts(self, block: Block, death: WorkerDeath) -> bool:
        """Whether the block is one cell that kills workers. If not, it is handed out again."""
        if self._suspects.convicts(replace(block, tile=None), death):
            return True
        self.remaining += len(block.cells)
        return False
