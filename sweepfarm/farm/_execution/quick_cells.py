"""The loop over cells that cost about as much as a Python call, and return plain numbers.

A general loop spends several times that on passing arguments and looking into what is returned.
So this one is written out for the number of arguments and outputs, as `dataclasses` writes its
methods. It still checks every cell's names, their order and their types, before the next cell can
alter them; a cell that differs from the example takes the general way.
"""

import functools
import threading
from collections.abc import Callable, Iterable

import numpy as np

from sweepfarm.farm._cells.axes import Positions
from sweepfarm.farm._cells.outputs import Collector

_LOOP = """\
def loop(function, rows, numbers, add, faults, fail, is_late, {constants}):
    for [{arguments}] in rows:
        try:
            returned = function({arguments})
            if {is_alike}:
                {keep}
            else:
                add(returned)
        except faults as error:
            if fail(error):
                break
        if is_late:
            break
"""


@functools.cache
def _loop_for(arity: int, width: int, *, is_dict: bool) -> Callable[..., None]:
    """Only counts go into the source. Output i is `v{i}`, of name `n{i}` and type `t{i}`."""
    outputs = range(width)
    if is_dict:
        checks = [
            "type(returned) is dict",
            "len(returned) == 1" if width == 1 else "[*returned] == names",
            *(f"type(v{i} := returned.get(n{i})) is t{i}" for i in outputs),
        ]
    else:
        checks = ["type(v0 := returned) is t0"]
    values = ", ".join(f"v{i}" for i in outputs)
    source = _LOOP.format(
        constants=", ".join(["names", *(f"{letter}{i}" for letter in "nt" for i in outputs)]),
        arguments=", ".join(f"a{i}" for i in range(arity)),
        is_alike=" and ".join(checks),
        keep="numbers.append(v0)" if width == 1 else f"numbers += {values}",
    )
    made: dict[str, Callable[..., None]] = {}
    exec(compile(source, f"{__file__}:loop", "exec"), made)
    return made["loop"]


def compute_quickly(
    function: Callable[..., object],
    rows: Iterable[tuple[object, ...]],
    cells: Positions,
    collector: Collector,
    *,
    example: tuple[tuple[object, ...], object],
    faults: tuple[type[BaseException], ...],
    fail: Callable[[int, BaseException], bool],
    seconds: float,
) -> None:
    """Call `function` on a row for each of `cells`, for `seconds` or until `fail` says stop.

    `example` is an earlier row, and the plain numbers that it returned.
    """
    row, returned = example
    outputs = returned if isinstance(returned, dict) else {"value": returned}
    names, numbers = list(outputs), list[float]()
    others: list[int] = []  # The places in `cells` of those that are not in `numbers`.
    unadded: list[int] = []  # That of a cell whose outputs are being refused.

    def next_other() -> int:
        others.append(len(numbers) // len(names) + len(others))
        return int(cells[others[-1]])

    def add(returned: object) -> None:
        unadded.append(next_other())
        collector.add(unadded[0], returned)
        unadded.clear()

    def fail_next(error: BaseException) -> bool:
        return fail(unadded.pop() if unadded else next_other(), error)

    loop = _loop_for(len(row), len(names), is_dict=outputs is returned)
    constants = names, *names, *map(type, outputs.values())
    is_late: list[bool] = []
    timer = threading.Timer(seconds, is_late.append, [True])  # Reading a clock is too dear.
    try:
        timer.start()
        loop(function, rows, numbers, add, faults, fail_next, is_late, *constants)
    finally:
        timer.cancel()
        reached = cells[: len(numbers) // len(names) + len(others)]
        alike = np.delete(reached, others) if others else reached
        collector.add_alike(alike, tuple(names), numbers)
        if timer.is_alive():
            timer.join()
