from ._base.model import built_in_models as built_in_models
from ._base.parameters import Parameter as Parameter
from ._families.black_scholes import black_price as black_price, price_at_vol as price_at_vol
from ._families.garch import GarchFamily as GarchFamily
from ._families.heston import (
    DIFFUSION_NAMES as DIFFUSION_NAMES,
    SquareRootVariance as SquareRootVariance,
)
from ._pricing.black_kernels import normalised_vol as normalised_vol, refine_vol as refine_vol
from ._pricing.inversion import (
    TOLERANCE as TOLERANCE,
    normalised_values as normalised_values,
    prices as prices,
    vols as vols,
)
from ._pricing.options import _as_floats as _as_floats
from ._simulation.prices import vol_with_error as vol_with_error
