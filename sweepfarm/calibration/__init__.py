"""From option quotes to parameters, smiles and surfaces."""

from sweepfarm.calibration._bootstrap import BootstrapFit, bootstrap_calibration
from sweepfarm.calibration._calibrate import calibrate
from sweepfarm.calibration._result import Calibration
from sweepfarm.calibration._scale_fit import ScaleFit
from sweepfarm.calibration._scales import (
    fast_scale_stability,
    fit_fast_scale,
    fit_slow_scale,
    fit_two_scale,
)

__all__ = [
    "BootstrapFit",
    "Calibration",
    "ScaleFit",
    "bootstrap_calibration",
    "calibrate",
    "fast_scale_stability",
    "fit_fast_scale",
    "fit_slow_scale",
    "fit_two_scale",
]
