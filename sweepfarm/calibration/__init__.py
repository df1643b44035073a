from sweepfarm.calibration._calibrate import calibrate
from sweepfarm.calibration._result import Calibration

__all__ = [
    "Calibration",
    "calibrate",
]
