"""One module per model: parameters, prices and paths.

Importing this package loads no compiler: each model imports its kernels when first used.
"""

from sweepfarm.models._asymptotic import FastScale, TwoScale
from sweepfarm.models._bates import Bates
from sweepfarm.models._black_scholes import BlackScholes, Greeks, black76_implied_vol, black76_price
from sweepfarm.models._cev import CEV
from sweepfarm.models._exp_ou import ExpOU, TwoScaleExpOU
from sweepfarm.models._fourier import FourierModel
from sweepfarm.models._garch import Garch, Nagarch
from sweepfarm.models._heston import Heston
from sweepfarm.models._hull_white import HullWhite
from sweepfarm.models._implied_vol import implied_vol, implied_vol_reason
from sweepfarm.models._model import Model, model_class, parameter
from sweepfarm.models._options import Options
from sweepfarm.models._simulation.paths import Paths, simulate_paths
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.prices import SimulatedPrices, simulate_prices
from sweepfarm.models._stein_stein import SteinStein

__all__ = [
    "CEV",
    "Bates",
    "BlackScholes",
    "ExpOU",
    "FastScale",
    "FourierModel",
    "Garch",
    "Greeks",
    "Heston",
    "HullWhite",
    "Model",
    "Nagarch",
    "Options",
    "Paths",
    "RiskPremium",
    "SimulatedPrices",
    "SteinStein",
    "TwoScale",
    "TwoScaleExpOU",
    "black76_implied_vol",
    "black76_price",
    "implied_vol",
    "implied_vol_reason",
    "model_class",
    "parameter",
    "simulate_paths",
    "simulate_prices",
]
