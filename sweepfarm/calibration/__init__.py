"""From option quotes to parameters, smiles and surfaces."""

from sweepfarm.calibration._bootstrap import BootstrapFit, bootstrap_calibration
from sweepfarm.calibration._calibrate import calibrate
from sweepfarm.calibration._comparison import ModelComparison, compare_models
from sweepfarm.calibration._out_of_sample import OutOfSample, price_out_of_sample
from sweepfarm.calibration._result import Calibration
from sweepfarm.calibration._risk_premium import RiskPremiumFit, fit_risk_premium
from sweepfarm.calibration._scale_fit import ScaleFit
from sweepfarm.calibration._scales import (
    fast_scale_stability,
    fit_fast_scale,
    fit_slow_scale,
    fit_two_scale,
)
from sweepfarm.calibration._surface.arbitrage import find_arbitrage
from sweepfarm.calibration._surface.kahale import KahaleSurface, kahale_surface
from sweepfarm.calibration._surface.repair import Repair, repair_arbitrage

__all__ = [
    "BootstrapFit",
    "Calibration",
    "KahaleSurface",
    "ModelComparison",
    "OutOfSample",
    "Repair",
    "RiskPremiumFit",
    "ScaleFit",
    "bootstrap_calibration",
    "calibrate",
    "compare_models",
    "fast_scale_stability",
    "find_arbitrage",
    "fit_fast_scale",
    "fit_risk_premium",
    "fit_slow_scale",
    "fit_two_scale",
    "kahale_surface",
    "price_out_of_sample",
    "repair_arbitrage",
]
