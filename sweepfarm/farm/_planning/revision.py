"""What a run will do to one stage of a store."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweepfarm.farm._cells.axes import DATE, REPLICATE, Axis, Mask, along
from sweepfarm.farm._planning.input_views import InputView
from sweepfarm.farm._planning.plan import StagePlan
from sweepfarm.farm._storage.stage import Stage


@dataclass(eq=False)
class Revision:
    """`kept` is the stored stage, unless there is none or all of its cells must go.

    Then it is `renewed` instead if it has dates that the job lacks: it keeps those, and what their
    cells saw of the inputs. `stale` and `owed` are over the stored grid. Cells are owed if they go
    and the job does not list their dates.
    """

    plan: StagePlan
    recipe: dict[str, Any]
    blobs: dict[str, bytes]
    kept: Stage | None
    changes: list[str]
    renewed: Stage | None = None
    axes: dict[str, Axis] = field(default_factory=dict)
    views: dict[str, InputView] = field(default_factory=dict)
    stale: Mask = field(default_factory=lambda: np.asarray(False))
    owed: Mask = field(default_factory=lambda: np.asarray(False))

    @property
    def base(self) -> Stage | None:
        """The stored stage whose inputs remain."""
        return self.kept or self.renewed

    def wanted(self) -> Mask:
        """The cells of the grown stage that the run is to have."""
        wanted = np.asarray(self.listed() & ~self.plan.left_out_of(self.axes))
        if self.owed.any():
            owed = self.grown(self.owed)
            if self.plan.spec.precision:  # Another study may need more replicates.
                owed = np.asarray(owed.any(list(self.axes).index(REPLICATE), keepdims=True))
            wanted |= owed & self.listed(apart_from=DATE) & ~self.listed()
        return wanted

    def listed(self, apart_from: str | None = None) -> Mask:
        """Those that the job lists, also if its condition leaves them out."""
        mask = np.ones(tuple(map(len, self.axes.values())), dtype=bool)
        for dimension, (name, axis) in enumerate(self.axes.items()):
            if name != apart_from and len(axis) > len(self.plan.axes[name]):
                mask &= along(self.plan.axes[name].holds(axis.values), dimension, mask.ndim)
        return mask

    def grown(self, mask: Mask) -> Mask:
        """A mask over the stored grid, as one over the grown grid."""
        if self.base is None or not mask.any():
            return np.asarray(False)
        return onto(mask, self.base.axes, self.axes)


def onto(mask: Mask, source: Mapping[str, Axis], target: Mapping[str, Axis]) -> Mask:
    """A mask carried by label to another grid. It broadcasts along axes that `source` lacks."""
    shared = [name for name in source if name in target]
    mask = np.asarray(mask.any(tuple(at for at, name in enumerate(source) if name not in target)))
    for dimension, name in enumerate(shared):
        found = source[name].locate(target[name].values)
        if isinstance(found, range):
            mask = mask[(*[slice(None)] * dimension, slice(len(found)))]
        else:
            mask = mask.take(found, dimension) & along(found >= 0, dimension, mask.ndim)
    mask = mask.transpose([shared.index(name) for name in target if name in source])
    return mask.reshape([len(axis) if name in source else 1 for name, axis in target.items()])
