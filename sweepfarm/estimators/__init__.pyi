from ._bootstrap import bootstrap_estimate as bootstrap_estimate
from ._declaration import estimator as estimator
from ._exp_ou.fit import ExpOUFit as ExpOUFit, fit_exp_ou as fit_exp_ou
from ._exp_ou.spot_variance import spot_variance as spot_variance
from ._exp_ou.two_scale import fit_two_scale_exp_ou as fit_two_scale_exp_ou
from ._fit import HistoryFit as HistoryFit
from ._garch.arch import fit_arch as fit_arch
from ._garch.fit import (
    fit_garch as fit_garch,
    fit_gjr_garch as fit_gjr_garch,
    fit_nagarch as fit_nagarch,
)
from ._garch.moving_averages import (
    ewma_volatility as ewma_volatility,
    fit_ewma as fit_ewma,
    historical_volatility as historical_volatility,
    windowed_volatility as windowed_volatility,
)
from ._garch.result import GarchFit as GarchFit
from ._indirect.heston import HestonFit as HestonFit, fit_heston as fit_heston
from ._multiscale.fit import MultiscaleFit as MultiscaleFit, fit_multiscale as fit_multiscale
from ._realised.har import fit_har as fit_har
from ._realised.intraday import realised_variance as realised_variance
from ._realised.ranges import range_variance as range_variance
from ._returns.prepare import Returns as Returns, prepare_returns as prepare_returns
from ._returns.segments import stationary_segments as stationary_segments
from ._returns.simulate import simulate_history as simulate_history
