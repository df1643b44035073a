"""The kinds of [data] entry for a simulated thin market, and for dated variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, unknown_name

if TYPE_CHECKING:
    from sweepfarm.farm._internal import Table


def simulated_market(part: str, entry: Mapping[str, Any], folder: Path) -> Callable[[], Table]:
    """The "prices" or "quotes" of `simulate_market`; entries with equal keys are one market."""
    from sweepfarm.farm._internal import Table
    from sweepfarm.market import simulate_market
    from sweepfarm.studies._sources.kinds import _arguments

    kind = f"simulated_market_{part}"
    given = _arguments(entry[kind], simulate_market, kind)
    for key in sorted(entry.keys() - {kind}):
        raise unknown_name(f"key beside `{kind}`:", key, [part])
    return lambda: Table(getattr(simulate_market(**given), part), [f"these {part} are simulated."])


def variables(entry: Mapping[str, Any], folder: Path) -> Callable[[], Table]:
    """A CSV file with YYYY-MM-DD dates in its first column, and numbers in the others."""
    import pandas as pd

    from sweepfarm.farm._internal import Table
    from sweepfarm.studies._sources.kinds import _located

    if others := sorted(entry.keys() - {"variables"}):
        raise InputError(f"`variables` takes no options; remove {', '.join(others)}.")

    def load() -> Table:
        path = Path(_located(str(entry["variables"]), folder))
        try:
            table = pd.read_csv(path, index_col=0)
            dates = pd.to_datetime(table.index.astype(str), format="ISO8601")
            numbers = table.astype(float).reset_index(drop=True)
            if numbers.columns.empty:
                raise ValueError("it has only one column")
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot read {path}: {str(error).splitlines()[0]} Give a comma-separated file "
                "with a header, dates as YYYY-MM-DD in the first column, and numbers in the others."
            ) from None
        return Table(numbers.assign(date=dates))

    return load
