"""The `simulated_prices` kind of entry in a job's [data] table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweepfarm._core import unknown_name

if TYPE_CHECKING:
    from sweepfarm.farm._internal import Table


def simulated_prices(entry: Mapping[str, Any], folder: Path) -> Callable[[], Table]:
    """Its keys are the arguments of `sweepfarm.estimators.simulate_history`."""
    from sweepfarm.estimators import simulate_history
    from sweepfarm.farm._internal import Table
    from sweepfarm.studies._sources.kinds import _arguments

    given = _arguments(entry["simulated_prices"], simulate_history, "simulated_prices")
    for key in sorted(entry.keys() - {"simulated_prices"}):
        raise unknown_name("key beside `simulated_prices`:", key, ["prices"])
    return lambda: Table(simulate_history(**given), ["these prices are simulated."])
