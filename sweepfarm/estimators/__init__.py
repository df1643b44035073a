"""Volatility dynamics estimated from a price history."""

from sweepfarm.estimators._arch import fit_arch
from sweepfarm.estimators._bootstrap import bootstrap_estimate
from sweepfarm.estimators._exp_ou import ExpOUFit, fit_exp_ou
from sweepfarm.estimators._garch import GarchFit, fit_garch, fit_nagarch
from sweepfarm.estimators._heston import HestonFit, fit_heston
from sweepfarm.estimators._historical import (
    ewma_volatility,
    historical_volatility,
    windowed_volatility,
)
from sweepfarm.estimators._history import simulate_history
from sweepfarm.estimators._returns import Returns, prepare_returns
from sweepfarm.estimators._segments import stationary_segments
from sweepfarm.estimators._spot_variance import spot_variance
from sweepfarm.estimators._two_scale import fit_two_scale_exp_ou

__all__ = [
    "ExpOUFit",
    "GarchFit",
    "HestonFit",
    "Returns",
    "bootstrap_estimate",
    "ewma_volatility",
    "fit_arch",
    "fit_exp_ou",
    "fit_garch",
    "fit_heston",
    "fit_nagarch",
    "fit_two_scale_exp_ou",
    "historical_volatility",
    "prepare_returns",
    "simulate_history",
    "spot_variance",
    "stationary_segments",
    "windowed_volatility",
]
