from ._bootstrap import (
    INTERVALS as INTERVALS,
    TOO_NARROW as TOO_NARROW,
    Resampler as Resampler,
    check_scheme as check_scheme,
    resampled_interval as resampled_interval,
    resimulate as resimulate,
)
from ._catalogue import FITTERS as FITTERS, check_fitter as check_fitter
from ._exp_ou.moments import mean_square_variance as mean_square_variance
from ._exp_ou.spectrum import (
    crossing as crossing,
    exact_crossing as exact_crossing,
    periodogram as periodogram,
)
from ._fit import Fit as Fit, normal_reach as normal_reach
from ._indirect.heston import FEWEST_RETURNS as FEWEST_RETURNS, checked_sizes as checked_sizes
from ._returns.inputs import TRADING_DAYS as TRADING_DAYS
from ._returns.prepare import as_returns as as_returns
from ._returns.sampling import parse_hours as parse_hours, parse_step as parse_step
from ._returns.simulate import TELEMAR as TELEMAR, built_model as built_model
