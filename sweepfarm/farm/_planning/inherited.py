"""A stage's axes: those that its inputs bring, and its own."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sweepfarm._core import InputError, SweepfarmWarning, unknown_name
from sweepfarm.farm._cells.axes import DATE, REPLICATE, Axis, Mask, show, show_some
from sweepfarm.farm._cells.labels import KEY
from sweepfarm.farm._cells.limits import check_cells
from sweepfarm.farm._cells.table import Data, KeyedTable, Table
from sweepfarm.farm._planning.growth import adopted
from sweepfarm.farm._planning.job import InputSpec, StageSpec, at_key
from sweepfarm.farm._planning.keys import Keying, Offer, dates_by_key, key_of
from sweepfarm.farm._planning.windows import (
    dates_offered,
    in_time_order,
    may_be_early,
    sees_dates,
    usable_dates,
)


class StageAxes(NamedTuple):
    axes: dict[str, Axis]
    spec: StageSpec
    keying: Keying | None = None


def _inherited(spec: InputSpec, offered: Mapping[str, Axis]) -> list[Axis]:
    if spec.by or spec.window or spec.rows or spec.whole or spec.every > 1:
        raise InputError("an earlier stage takes only the keys `from`, `across` and `lag`.")
    for name in spec.across:
        if name not in offered:
            raise unknown_name(f"axis of stage {spec.source}:", name, offered)
    axes = {name: axis for name, axis in offered.items() if name not in spec.across}
    if spec.lag:
        if DATE not in axes:
            raise InputError(f"`lag` needs a date axis, and stage {spec.source} brings none.")
        axes[DATE] = axes[DATE].take(in_time_order(axes[DATE])[spec.lag :])
    return list(axes.values())


def _is_dated(axes: Mapping[str, Axis]) -> bool:
    return DATE in axes and axes[DATE].kind == "dates"


def _is_timed(axes: Mapping[str, Axis]) -> bool:
    return _is_dated(axes) and bool(axes[DATE].labels().is_timed().any())


def _check_same_time(first: Axis, second: Axis, *, may_be_earlier: bool = False) -> None:
    """Equal labels must mean the same: a whole day holds more than its first moment."""
    if first.name != DATE or not first.kind == second.kind == "dates":
        return
    found = first.positions(second.values)
    one, other = first.labels().take(found[found >= 0]), second.labels().take(found >= 0)
    differs = (one.is_aware() != other.is_aware()) | (one.is_timed() != other.is_timed())
    if may_be_earlier:
        differs &= other.is_timed()
    if differs.any():
        raise InputError(
            f"date {show(one.values[differs][0])} is a whole day, a time of day or a time in a "
            "zone here, and another of those in an input. Write the dates of both alike."
        )


def _has_seen_all_dates(stage: str, earlier: Mapping[str, StageAxes]) -> bool:
    axes, spec, _ = earlier[stage]
    return not _is_dated(axes) and any(
        each.source not in earlier
        or DATE in each.across
        or _has_seen_all_dates(each.source, earlier)
        for each in spec.inputs.values()
    )


def all_axes(
    stage: str,
    spec: StageSpec,
    own: Mapping[str, Axis],
    data: Mapping[str, Data],
    earlier: Mapping[str, StageAxes],
    notes: list[str],
) -> StageAxes:
    """Inherited axes first, then the stage's own. In the spec, every keyed input has its `by`."""
    axes: dict[str, Axis] = {}
    offers: dict[str, Offer] = {}
    are_dates_asked_for = False

    def leave_out(axis: Axis, reason: str) -> None:
        # Values that the stage's own list excludes were never wanted.
        missed = axis.take(own[axis.name].holds(axis.values)) if axis.name in own else axis
        if len(missed):
            notes.append(
                f"Stage {stage} leaves out {axis.name} {show_some(missed.values)}: {reason}."
            )

    def narrow(axis: Axis, kept: Mask, name: str, reason: str, *, is_loss: bool = True) -> None:
        if not kept.any():
            raise InputError(f"no {axis.name} is left: this input {reason}.")
        if is_loss:
            leave_out(axis.take(~kept), f"input {name} {reason}")
        axes[axis.name] = axis if kept.all() else axis.take(kept)

    def bring(axis: Axis, name: str) -> None:
        nonlocal are_dates_asked_for
        if len(axis) == 0:
            raise InputError("there are too few dates for this window or lag; shorten it.")
        held = axes.setdefault(axis.name, axis)
        if held is not axis:
            _check_same_time(held, axis)
            _check_same_objects(held, axis)
        # An input of all that came before serves any date, and loses no row with those it offers.
        serves_any = axis.name == DATE and spec.inputs[name].window == "all"
        is_loss = axis.name != DATE or are_dates_asked_for
        narrow(held, axis.holds(held.values), name, "has no such value", is_loss=is_loss)
        if not serves_any:
            leave_out(axis.take(~held.holds(axis.values)), f"only input {name} has it")
            are_dates_asked_for |= axis.name == DATE

    tables: dict[str, Data] = {}
    for name, each in spec.inputs.items():
        with at_key(f"stages.{stage}.inputs.{name}"):
            if (whole := data.get(each.source)) is not None:
                tables[name] = whole if each.by is None else whole.split(each.by)
    keyed = {name: each for name, each in tables.items() if isinstance(each, KeyedTable)}
    keyings = {
        name: Keying(each.axis.name, None, each is data[spec.inputs[name].source])
        for name, each in keyed.items()
    }
    stages = [each for name, each in spec.inputs.items() if name not in tables]
    # Data brings whole days, so it brings nothing to a stage whose dates are moments.
    is_timed = _is_timed(own) or any(_is_timed(earlier[each.source].axes) for each in stages)
    # A history brings dates only when nothing else does, so it goes last.
    for name in sorted(spec.inputs, key=lambda key: key in tables and tables[key].is_series):
        each = spec.inputs[name]
        with at_key(f"stages.{stage}.inputs.{name}"):
            if name not in tables:
                upstream, _, keying = earlier[each.source]
                for axis in _inherited(each, upstream):
                    bring(axis, name)
                if keying and keying.name not in each.across:
                    keyings[name] = keying
                    if keying.has is not None and DATE not in each.across:
                        offers[name] = keying.offer(upstream, each.lag)
                continue
            table = tables[name]
            is_led = is_timed or (table.is_series and (DATE in axes or DATE in own))
            if isinstance(table, KeyedTable):
                bring(table.axis, name)
                if not is_led and (offer := Offer.of(table, each)) is not None:
                    offers[name] = offer
                    bring(offer.dates, name)
            elif not is_led and (offered := dates_offered(table, each)) is not None:
                bring(Axis(DATE, offered), name)
    with at_key(f"stages.{stage}.inputs"):
        keying = key_of(keyings)
    for name, axis in own.items():
        with at_key(f"stages.{stage}.over.{name}"):
            axes[name] = _selected(axes[name], axis) if name in axes else axis
    dated = _is_dated(axes)
    for name, each in spec.inputs.items():
        with at_key(f"stages.{stage}.inputs.{name}"):
            _check_no_later_dates(each, axes, is_table=name in tables)
            about = f"Stage {stage}: input {name}"
            if name not in tables:
                if dated and _has_seen_all_dates(each.source, earlier):
                    notes.append(
                        f"{about} was computed from data of every date, so through it a cell may "
                        "learn of days after its own."
                    )
            elif sees_dates(each, dated):
                if isinstance(table := tables[name], Table):
                    kept = usable_dates(table, each, axes[DATE].labels())
                    narrow(axes[DATE], kept, name, "has no full window of data that ends then")
                parts = [table] if isinstance(table, Table) else table.parts
                _warn_if_early(about, parts, each, axes[DATE])
            elif not each.whole and (others := [k for k, v in own.items() if v.kind == "dates"]):
                notes.append(
                    f"{about} is seen whole at every {others[0]}. Name that axis `date` to keep "
                    "later rows from a cell, or say `whole = true`."
                )
    if keying is not None:
        axes = {keying.name: axes[keying.name], **axes}  # So that a block reads few keys' data.
        inputs = {k: v.model_copy(update={"by": keying.name}) for k, v in spec.inputs.items()}
        shared = [keying.name] * (keying.share_draws and keying.name not in spec.common)
        changed = {"inputs": spec.inputs | {name: inputs[name] for name in keyed}}
        spec = spec.model_copy(update=changed | {"common": [*spec.common, *shared]})
    if keying is not None and dated:
        seen = {name: (table, spec.inputs[name]) for name, table in keyed.items()}
        with at_key(f"stages.{stage}.inputs"):
            has = dates_by_key(stage, axes[keying.name], axes[DATE], offers, seen, notes)
        keys, dates = np.flatnonzero(has.any(1)), np.flatnonzero(has.any(0))
        axes[keying.name], axes[DATE] = axes[keying.name].take(keys), axes[DATE].take(dates)
        keying = Keying(keying.name, has[np.ix_(keys, dates)], keying.share_draws)
    with at_key(f"stages.{stage}"):
        check_cells(math.prod(map(len, axes.values())) * (spec.most_replicates or 1))
    if spec.most_replicates:
        if REPLICATE in axes:
            raise InputError(
                f"stages.{stage}.over.{REPLICATE}: an input already brings replicates. Drop this "
                "stage's own, or gather the input's with across = ['replicate']."
            )
        axes[REPLICATE] = Axis(REPLICATE, np.arange(spec.most_replicates))
    return StageAxes(axes, spec, keying)


def _check_no_later_dates(spec: InputSpec, axes: Mapping[str, Axis], *, is_table: bool) -> None:
    dated, is_cased = _is_dated(axes), any(DATE in axis.columns for axis in axes.values())
    if (dated and spec.whole) or ((dated or is_cased) and DATE in spec.across):
        raise InputError(
            "a cell with a date may not see later ones. Use `window` or `lag`, or drop the inputs "
            "that bring the date axis."
        )
    if is_table and is_cased and not spec.whole:
        raise InputError(
            "only the axis `date` keeps later data from a cell, and here `date` is a column of "
            "cases. Make it an axis, and choose the cells with `where`; or say `whole = true` if "
            "each cell may see all of the data."
        )


def _warn_if_early(about: str, tables: Iterable[Table], spec: InputSpec, dates: Axis) -> None:
    if (early := np.any([may_be_early(each, spec, dates.labels()) for each in tables], 0)).any():
        warnings.warn(
            f"{about} has dates but no times, so the cell at "
            f"{show(dates.labels().take(early).given()[0])} sees that day's rows, which may not "
            "be known by then. Give `lag = 1` to end on the day before, or stamp the rows with "
            "their times.",
            SweepfarmWarning,
            stacklevel=2,
        )


def _check_same_objects(first: Axis, second: Axis) -> None:
    if any(each.labels().has_objects for each in (first, second)):
        found = first.positions(second.values)
        keys = first.labels().mark(KEY)[found[found >= 0]], second.labels().mark(KEY)[found >= 0]
        if len(clash := second.values[found >= 0][keys[0] != keys[1]]):
            raise InputError(
                f"{first.name} {show_some(clash)} stands for another value in an input. Give both "
                "the same values, or rename one of the axes."
            )


def _selected(inherited: Axis, own: Axis) -> Axis:
    own = adopted(own, inherited, [])
    _check_same_time(inherited, own, may_be_earlier=True)
    _check_same_objects(inherited, own)
    found = inherited.positions(own.values)
    if (found < 0).any():
        raise InputError(
            f"the inputs have no {own.name} {show_some(own.values[found < 0])}. "
            f"They have {show_some(inherited.values)}."
        )
    return inherited.take(found)
