"""Adding replicates in rounds until a standard error is reached.

Each round's size at a point follows from that point's earlier replicates alone, so the outcome
does not depend on the workers, on interruptions, or on what else is stored.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.axes import REPLICATE, Mask, along
from sweepfarm.farm._cells.outputs import RESERVED
from sweepfarm.farm._planning.job import Precision
from sweepfarm.farm._storage.layout import Variable
from sweepfarm.farm._storage.stage import Stage

# A round grows by at most 4 times, since an early variance is rough, and by at least an eighth.
_MOST_GROWTH, _LEAST_GROWTH = 4.0, 1.125


def replicate_rounds(
    stage: Stage, wanted: Mask, goal: Precision, note: Callable[[str], None]
) -> Iterator[Mask]:
    """Masks of the cells needed so far. The caller computes each before asking for the next."""
    dimension = list(stage.axes).index(REPLICATE)
    numbers = stage.axes[REPLICATE].values
    points = wanted.any(axis=dimension, keepdims=True)
    count = np.where(points, min(goal.min, goal.max), 0)
    while True:
        yield wanted & (along(numbers, dimension, wanted.ndim) < count)
        outputs = {k: v for k, v in stage.layout.variables.items() if k not in RESERVED}
        if not outputs:
            return
        if goal.output not in outputs:
            raise unknown_name(f"output in stages.{stage.name}.precision:", goal.output, outputs)
        if outputs[goal.output] != Variable("number", ()):
            raise InputError(f"stages.{stage.name}.precision: {goal.output!r} must be one number.")
        used = np.flatnonzero(numbers < count.max())
        index = [used if name == REPLICATE else slice(None) for name in stage.axes]
        values = stage.tiles.read(goal.output, index)
        valid = np.isfinite(values) & (along(numbers[used], dimension, wanted.ndim) < count)
        valid &= wanted.take(used, dimension)
        size = valid.sum(dimension, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.sum(values, dimension, where=valid, keepdims=True) / size
            squares = np.sum((values - mean) ** 2, dimension, where=valid, keepdims=True)
            excess = squares / (size - 1) / size / goal.standard_error**2
        short = points & ~(excess <= 1)
        growing = short & (count < goal.max) & (size > 0)
        if not growing.any():
            if short.any():
                note(
                    f"Stage {stage.name}: {short.sum():,} of {points.sum():,} points did not reach "
                    f"a standard error of {goal.standard_error:g} in up to {goal.max:,} replicates."
                )
            return
        growth = np.clip(np.nan_to_num(excess, nan=_MOST_GROWTH), _LEAST_GROWTH, _MOST_GROWTH)
        count = np.where(growing, np.minimum(np.ceil(count * growth), goal.max), count).astype(int)
