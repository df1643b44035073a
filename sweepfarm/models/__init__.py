"""One module per model: parameters, prices and paths.

Importing this package loads no compiler: each model imports its kernels when first used.
"""

from sweepfarm.models._black_scholes import BlackScholes, Greeks, black76_implied_vol, black76_price
from sweepfarm.models._fourier import FourierModel
from sweepfarm.models._heston import Heston
from sweepfarm.models._implied_vol import implied_vol, implied_vol_reason
from sweepfarm.models._model import Model, model_class, parameter
from sweepfarm.models._options import Options

__all__ = [
    "BlackScholes",
    "FourierModel",
    "Greeks",
    "Heston",
    "Model",
    "Options",
    "black76_implied_vol",
    "black76_price",
    "implied_vol",
    "implied_vol_reason",
    "model_class",
    "parameter",
]
