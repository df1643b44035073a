"""The key of a stage that reads keyed data, and the dates that each of its values has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE, Axis, Mask, Positions, show, show_some
from sweepfarm.farm._cells.table import KeyedTable
from sweepfarm.farm._planning.job import InputSpec
from sweepfarm.farm._planning.windows import dates_offered, in_time_order, usable_dates


@dataclass(frozen=True, eq=False)
class Offer:
    """The dates that a keyed input brings, and which of them each key `has`."""

    keys: Axis
    dates: Axis
    has: Mask

    @classmethod
    def of(cls, table: KeyedTable, spec: InputSpec) -> Offer | None:
        """Each key has the dates that its table would bring alone."""
        each = [days for part in table.parts if (days := dates_offered(part, spec)) is not None]
        if not each:
            return None
        dates = np.unique(np.concatenate(each))
        has = np.zeros((len(each), len(dates)), dtype=bool)
        for row, days in zip(has, each, strict=True):
            row[np.searchsorted(dates, days)] = True
        return cls(table.axis, Axis(DATE, dates), has)

    def at(self, keys: Axis, dates: Axis) -> Mask:
        return self.has[
            np.ix_(self.keys.positions(keys.values), self.dates.positions(dates.values))
        ]


@dataclass(frozen=True, eq=False)
class Keying:
    """`name` is the key's axis. `has` is by key and date, or None if the stage has no dates.

    Keys that `share_draws` leave their axis out of the random streams.
    """

    name: str
    has: Mask | None
    share_draws: bool

    def earlier(self, own: Mapping[str, Axis], axes: Mapping[str, Axis], lag: int) -> Positions:
        """For each key and date of `axes`, where among its `own` dates that key was `lag` of its
        dates before; or -1."""
        assert self.has is not None
        order = in_time_order(own[DATE])
        found = np.full(self.has.shape, -1, dtype=np.intp)
        for row, has in zip(found, self.has, strict=True):
            dates = order[has[order]]
            row[dates[lag:]] = dates[: max(len(dates) - lag, 0)]
        at = (own[name].positions(axes[name].values) for name in (self.name, DATE))
        return found[np.ix_(*at)]

    def offer(self, own: Mapping[str, Axis], lag: int) -> Offer:
        """What a stage, whose axes these are, brings to one that reads it."""
        return Offer(own[self.name], own[DATE], self.earlier(own, own, lag) >= 0)

    def lags_within(self, lag: int, across: list[str]) -> bool:
        """Whether a stage that reads this one so takes each key's own earlier date."""
        return bool(lag) and self.has is not None and self.name not in across


def key_of(inputs: Mapping[str, Keying]) -> Keying | None:
    """The one key of a stage's keyed inputs. Two would pair every value with every other."""
    if len({each.name for each in inputs.values()}) > 1:
        keys = " and ".join(f"{name} by {each.name}" for name, each in inputs.items())
        raise InputError(f"they are keyed {keys}. To match them, give the columns one name.")
    share_draws = any(each.share_draws for each in inputs.values())
    return next((Keying(each.name, None, share_draws) for each in inputs.values()), None)


def dates_by_key(
    stage: str,
    keys: Axis,
    dates: Axis,
    offers: Mapping[str, Offer],
    tables: Mapping[str, tuple[KeyedTable, InputSpec]],
    notes: list[str],
) -> Mask:
    """Which dates each key has in every input. What only some inputs have is noted."""
    served = {name: each.at(keys, dates) for name, each in offers.items()}
    brought = np.any([*served.values()], 0) if served else np.ones((len(keys), len(dates)), bool)
    for name, (table, spec) in tables.items():
        if name not in served:
            labels = dates.labels()
            served[name] = np.array([usable_dates(t, spec, labels) for t in table.parts_at(keys)])
    has = brought
    for name, each in served.items():
        lacking, has = has & ~each, has & each
        if not has.any():
            raise InputError(
                f"no cell is left: {name} lacks each {keys.name} on the others' dates."
            )
        if count := int(lacking.sum()):
            key, date = np.unravel_index(lacking.argmax(), lacking.shape)
            notes.append(
                f"Stage {stage} leaves out {count:,} of the pairs of {keys.name} and date, the "
                f"first being {show(keys.values[key])} on {show(dates.values[date])}: input "
                f"{name} has nothing for them, or no full window."
            )
    if len(empty := keys.values[~has.any(1)]):
        notes.append(
            f"Stage {stage} leaves out {keys.name} {show_some(empty, 12)}: no date has all of the "
            "inputs, with a full window or lag."
        )
    return has
