"""The names by which fingerprints know sweepfarm's own functions and classes.

They never depend on where the code is today, so moving it changes no fingerprint. The table is
part of the store's format: format 1 named these objects by the modules that then held them.
"""

_FORMAT_1_MODULES = {
    "_api": "rerun run sweep",
    "_errors": "InputError RunStoppedError SweepfarmWarning",
    "calibration._bootstrap": "BootstrapFit bootstrap_calibration",
    "calibration._calibrate": "calibrate",
    "calibration._comparison": "ModelComparison compare_models",
    "calibration._out_of_sample": "OutOfSample price_out_of_sample",
    "calibration._result": "Calibration",
    "calibration._risk_premium": "RiskPremiumFit fit_risk_premium",
    "calibration._scale_fit": "ScaleFit",
    "calibration._scales": "fast_scale_stability fit_fast_scale fit_slow_scale fit_two_scale",
    "calibration._surface.arbitrage": "find_arbitrage",
    "calibration._surface.kahale": "KahaleSurface kahale_surface",
    "calibration._surface.repair": "Repair repair_arbitrage",
    "estimators._arch": "fit_arch",
    "estimators._bootstrap": "bootstrap_estimate",
    "estimators._exp_ou": "ExpOUFit fit_exp_ou",
    "estimators._garch": "GarchFit fit_garch fit_nagarch",
    "estimators._heston": "HestonFit fit_heston",
    "estimators._historical": "ewma_volatility historical_volatility windowed_volatility",
    "estimators._history": "simulate_history",
    "estimators._returns": "Returns prepare_returns",
    "estimators._segments": "stationary_segments",
    "estimators._spot_variance": "spot_variance",
    "estimators._two_scale": "fit_two_scale_exp_ou",
    "farm._inputs": "Cell",
    "farm._results": "open_results",
    "farm._seeds": "Streams",
    "farm._status": "read_status",
    "farm._study": "Output study",
    "inference._forecast_tests": "compare_proportions diebold_mariano",
    "inference._intervals": "BootstrapInterval bootstrap_interval",
    "inference._regression": "Regression regress",
    "inference._sensitivity": (
        "BumpEffects SobolIndices bump_design bump_effects saltelli_design sobol_indices"
    ),
    "inference._series": "SeriesTests Significance series_tests",
    "inference._summary": "Estimate ReplicateSummary pool_replicates summarise_replicates",
    "market._prepare": "PreparedDays prepare_quotes",
    "market._prices": "read_prices",
    "market._quotes": "read_quotes",
    "market._simulate": "simulate_quotes",
    "market._simulate_market": "simulate_market",
    "models._asymptotic": "FastScale TwoScale",
    "models._bates": "Bates",
    "models._black_scholes": "BlackScholes Greeks black76_implied_vol black76_price",
    "models._cev": "CEV",
    "models._exp_ou": "ExpOU TwoScaleExpOU",
    "models._fourier": "FourierModel",
    "models._garch": "Garch Nagarch",
    "models._heston": "Heston",
    "models._hull_white": "HullWhite",
    "models._implied_vol": "implied_vol implied_vol_reason",
    "models._model": "Model model_class parameter",
    "models._options": "Options",
    "models._simulation.paths": "Paths simulate_paths",
    "models._simulation.premium": "RiskPremium",
    "models._simulation.prices": "SimulatedPrices simulate_prices",
    "models._stein_stein": "SteinStein",
    "report._figures": "plot",
    "report._history_plots": "plot_spectrum plot_variogram plot_volatility",
    "report._output_plots": "plot_output plot_parameters plot_surface",
    "report._page": "write_report",
    "report._quote_plots": "plot_density plot_residuals plot_smiles",
    "report._ranking_plots": "plot_race plot_sobol",
    "report._sampling_plots": "plot_bias plot_distribution",
    "report._summary": "summarise tidy",
}
_PREFIXES = {
    name: f"sweepfarm.{module}"
    for module, names in _FORMAT_1_MODULES.items()
    for name in names.split()
}


def lasting_name(module: str, qualified_name: str) -> str:
    """The name of a function or class that is not the user's."""
    if module.partition(".")[0] == "sweepfarm":
        module = _PREFIXES.get(qualified_name.partition(".")[0], "sweepfarm")
    return f"{module}.{qualified_name}"
