from ._bootstrap import (
    CAVEATS as CAVEATS,
    HistoryResampler as HistoryResampler,
    check_bootstrap as check_bootstrap,
    parameter_intervals as parameter_intervals,
    parametric_caveat as parametric_caveat,
    resimulate as resimulate,
)
from ._catalogue import find_estimator as find_estimator, stored_name as stored_name
from ._declaration import Estimator as Estimator, Fitter as Fitter
from ._exp_ou.moments import mean_square_variance as mean_square_variance
from ._exp_ou.spectrum import (
    crossing as crossing,
    exact_crossing as exact_crossing,
    periodogram as periodogram,
)
from ._forecasts import tail_chance as tail_chance
from ._indirect.heston import FEWEST_RETURNS as FEWEST_RETURNS, checked_sizes as checked_sizes
from ._realised.daily import (
    MEASURES as MEASURES,
    DailyVariances as DailyVariances,
    daily_variances as daily_variances,
)
from ._returns.history import BAD_TICKS as BAD_TICKS
from ._returns.inputs import TRADING_DAYS as TRADING_DAYS
from ._returns.period import dated as dated, parse_period as parse_period, within as within
from ._returns.prepare import as_returns as as_returns
from ._returns.sampling import parse_hours as parse_hours, parse_step as parse_step
from ._returns.shocks import with_tails as with_tails
from ._returns.simulate import (
    TELEMAR as TELEMAR,
    added_degrees as added_degrees,
    model_to_simulate as model_to_simulate,
)
from ._rolling import Rules as Rules, rolling_forecasts as rolling_forecasts
