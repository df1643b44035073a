"""The run loop for one stage: submit blocks, take receipts, store results."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import RunStoppedError
from sweepfarm.farm._cells.axes import Mask, Positions, describe_cell, unravel
from sweepfarm.farm._cells.outputs import DONE, MESSAGE, Results, failures
from sweepfarm.farm._execution.blocks import PROBES, Block, Blocks
from sweepfarm.farm._execution.executors import Executor
from sweepfarm.farm._execution.progress import Listener, Progress
from sweepfarm.farm._execution.time_limit import overrun_message
from sweepfarm.farm._execution.work import PackedWork, Receipt, Task, Work, WorkerDeath
from sweepfarm.farm._execution.worker import this_process
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._storage.links import Link
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.writer import Writer

_INPUT_BYTES = 2**26  # A block's share of an earlier stage.
_SMALL_WORK = 2**17
_QUICK_CELL, _MANY_CELLS = 1e-4, 2**17  # Seconds; and cells whose tiles are dear to write twice.
_KILLED = (
    "WorkerDied: the cell killed its worker, again when run alone: a crash in compiled code, "
    "too much memory, or a time limit. Run it with `sweepfarm rerun --workers 0` to see which."
)


class StoppedEarlyError(RunStoppedError):
    """The run was stopped on purpose: by the user, or because its cells fail."""


def failure_pattern(message: str) -> str:
    """Messages that differ only in their numbers describe the same fault."""
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "#", message)


@dataclass(frozen=True)
class Session:
    """What all the stages of one run share."""

    executor: Executor
    claim: Claim
    listener: Listener
    fail_fast: bool = False
    on_failure: Callable[[], bool] | None = None


def check_claim(claim: Claim) -> None:
    if claim.lost:
        raise RunStoppedError("the store was removed, or taken over by another run.")
    if claim.cancelled:
        raise StoppedEarlyError("the run was cancelled.")


def _stop_at_once() -> bool:
    return True


class Dispatcher:
    """Computes the cells of `todo` into `stage`. With `probe`, it stops if they all fail alike."""

    def __init__(
        self,
        session: Session,
        stage: Stage,
        work: Work,
        links: Mapping[str, Link],
        todo: Mask,
        *,
        probe: bool,
    ) -> None:
        self._session, self._stage, self._links = session, stage, links
        self._timeout = work.timeout
        self._work = work.packed(session.claim.token) if session.executor.is_remote else work
        input_bytes = sum(link.bytes_per_cell for link in links.values())
        most_cells = max(_INPUT_BYTES // max(input_bytes, 1), 1)
        is_unsettled = probe or stage.layout.tile is None or stage.is_pilot
        self._blocks = Blocks(
            todo, probe=is_unsettled, most_cells=most_cells, urgent=session.fail_fast
        )
        self._may_give_up = probe and self._blocks.remaining > 2 * PROBES
        self._writer = Writer(stage)
        self._in_flight: dict[object, Block] = {}
        self._repeated: list[Block] = []
        self._faults: list[str] = []
        self._said = set(stage.layout.remarks)
        self._carry_inputs = False
        self._works_to_send = 1
        self.progress = Progress(stage.name, self._blocks.remaining)
        self.costs: list[float] = []
        if not is_unsettled:
            self._blocks.start_tiles(stage.layout)

    def run(self) -> None:
        listener = self._session.listener
        try:
            listener.advance(self.progress)
            self._loop()
        finally:
            listener.finish(self.progress)

    def _loop(self) -> None:
        executor, claim = self._session.executor, self._session.claim
        try:
            while self._blocks.remaining or self._in_flight:
                check_claim(claim)
                self._submit()
                for ticket, outcome in executor.wait():
                    block = self._in_flight.pop(ticket)
                    if block in self._repeated:
                        continue
                    if isinstance(outcome, WorkerDeath):
                        self._receive_death(block, outcome)
                    elif not self._learn_only(block, outcome):
                        self._receive(block, outcome)
                self._store()
                claim.progress = self.progress.as_record()
                self._session.listener.advance(self.progress)
        finally:
            executor.abandon()
            claim.check()
            if not claim.lost:
                self._writer.flush()

    def _store(self) -> None:
        if self._blocks.probing:
            # The tile is sized from what a cell returns, so failures wait for a first success.
            if self.progress.done or self.progress.failed >= PROBES:
                self._writer.flush()
                self._blocks.start_tiles(self._stage.layout)
        elif self._session.executor.is_remote:
            self._writer.flush_if_due()
        else:  # The next block may run for hours, and this loop with it.
            self._writer.flush_before_waiting()

    def _submit(self) -> None:
        executor = self._session.executor
        executor.expect(self.progress.total - self.progress.ended, self._blocks.cost)
        slots = executor.slots()
        while len(self._in_flight) < (self._blocks.window(slots) if executor.is_remote else 1):
            block = self._blocks.next(slots, self._in_flight.values())
            if block is None:
                return
            self._in_flight[executor.submit(self._task(block))] = block

    def _task(self, block: Block) -> Task:
        stage, session = self._stage, self._session
        spans = [slice(at.min(), at.max() + 1) for at in unravel(block.cells, stage.layout.shape)]
        inputs = {name: link.input_for(block.cells) for name, link in self._links.items()}
        if self._carry_inputs:
            inputs = {name: each.loaded() for name, each in inputs.items()}
        work = self._work
        if isinstance(work, PackedWork) and len(work.data or b"") > _SMALL_WORK:
            work = work if self._works_to_send else replace(work, data=None)
            self._works_to_send = max(self._works_to_send - 1, 0)
        return Task(
            run=session.claim.token,
            driver=this_process(),
            work=work,
            tiles=stage.tiles,
            cells=block.cells,
            axes=[axis.take(span) for axis, span in zip(stage.axes.values(), spans, strict=True)],
            corner=[span.start for span in spans],
            inputs=inputs,
            carries_inputs=self._carry_inputs,
            tile=block.tile,
            seconds=block.seconds,
            on_failure=_stop_at_once if session.fail_fast else session.on_failure,
        )

    def _learn_only(self, block: Block, receipt: Receipt) -> bool:
        """Lay out the stage by a first probe that is quicker to compute again than to store."""
        if not self._blocks.probing or self._blocks.remaining < _MANY_CELLS or self.progress.ended:
            return False
        is_done = [each.status for each in receipt.results] == [DONE] and not receipt.interrupted
        if not is_done or receipt.seconds > _QUICK_CELL or receipt.results[0].remarks:
            return False
        if not self._writer.make_room(receipt.results[0]):
            return False
        self._may_give_up = False
        self._repeated = [block, *self._in_flight.values()]
        self._blocks.repeat(self._repeated)
        self._blocks.observe(1, receipt.seconds)
        self._blocks.start_tiles(self._stage.layout)
        return True

    def _receive(self, block: Block, receipt: Receipt) -> None:
        if receipt.missing:
            if receipt.missing == "store" and not self._carry_inputs:
                self._carry_inputs = True
                self._session.listener.note(
                    "A worker cannot see the store, so inputs and results travel through Dask."
                )
            self._works_to_send += receipt.missing == "work"
            self._blocks.retry(block)
            return
        reached = len(block.cells) - len(receipt.unreached)
        self._blocks.observe(reached, receipt.seconds)
        self.costs += [receipt.seconds / reached] if reached and len(self.costs) < PROBES else []
        self._blocks.give_back(receipt.unreached)
        self.progress.done += receipt.written
        stored = [self._writer.add(results) for results in receipt.results]
        for remark in (each for results in stored for each in results.remarks):
            if remark not in self._said:
                self._said.add(remark)
                self._session.listener.note(f"Stage {self._stage.name}: {remark}.")
        if receipt.interrupted:
            raise KeyboardInterrupt
        for results in sorted(stored, key=lambda each: each.status):
            self._count(results)

    def _receive_death(self, block: Block, death: WorkerDeath) -> None:
        overran = np.isin(block.cells, list(death.overran))
        if self._timeout and overran.any():
            self._blocks.give_back(block.cells[~overran])
            self._fail(block.cells[overran], overrun_message(self._timeout))
        elif self._blocks.convicts(block, death):
            self._fail(block.cells, _KILLED)

    def _fail(self, cells: Positions, message: str) -> None:
        self._count(self._writer.add(failures(cells, message)))

    def _count(self, results: Results) -> None:
        if results.status == DONE:
            self.progress.done += len(results.cells)
            return
        self.progress.failed += len(results.cells)
        if not len(results.cells):
            return
        message = results.outputs[MESSAGE].array[0]
        if self._session.fail_fast:
            where = describe_cell(self._stage.axes.values(), results.cells[0]) or "its only cell"
            raise StoppedEarlyError(f"stage {self._stage.name} failed at {where}: {message}")
        if self._may_give_up and not self.progress.done and len(self._faults) < PROBES:
            self._faults.append(failure_pattern(message))
            if self._faults.count(self._faults[0]) == PROBES:
                raise StoppedEarlyError(
                    f"{PROBES} cells from all over stage {self._stage.name} failed in the same "
                    f"way, and none succeeded: {message}"
                )
