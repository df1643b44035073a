"""The farm: jobs, seeds, execution and the store. It knows nothing of finance."""

from typing import TYPE_CHECKING

from sweepfarm._lazy import lazy_names
from sweepfarm.farm._study import Output, study

if TYPE_CHECKING:
    from sweepfarm.farm._inputs import Cell
    from sweepfarm.farm._seeds import Streams
    from sweepfarm.farm._status import read_status

__all__ = ["Cell", "Output", "Streams", "read_status", "study"]
__getattr__ = lazy_names(__name__, Cell="_inputs", Streams="_seeds", read_status="_status")
