"""Plots, summaries and an HTML page, from stored results."""

from typing import TYPE_CHECKING

from sweepfarm._lazy import lazy_names

if TYPE_CHECKING:
    from sweepfarm.report._figures import plot
    from sweepfarm.report._history_plots import plot_spectrum, plot_variogram, plot_volatility
    from sweepfarm.report._output_plots import plot_output, plot_parameters, plot_surface
    from sweepfarm.report._page import write_report
    from sweepfarm.report._quote_plots import plot_density, plot_residuals, plot_smiles
    from sweepfarm.report._ranking_plots import plot_race, plot_sobol
    from sweepfarm.report._sampling_plots import plot_bias, plot_distribution
    from sweepfarm.report._summary import summarise, tidy

__all__ = [
    "plot",
    "plot_bias",
    "plot_density",
    "plot_distribution",
    "plot_output",
    "plot_parameters",
    "plot_race",
    "plot_residuals",
    "plot_smiles",
    "plot_sobol",
    "plot_spectrum",
    "plot_surface",
    "plot_variogram",
    "plot_volatility",
    "summarise",
    "tidy",
    "write_report",
]
# Lazily, so that a worker that computes a summary does not import matplotlib.
__getattr__ = lazy_names(
    __name__,
    plot="_figures",
    plot_bias="_sampling_plots",
    plot_density="_quote_plots",
    plot_distribution="_sampling_plots",
    plot_output="_output_plots",
    plot_parameters="_output_plots",
    plot_race="_ranking_plots",
    plot_residuals="_quote_plots",
    plot_smiles="_quote_plots",
    plot_sobol="_ranking_plots",
    plot_spectrum="_history_plots",
    plot_surface="_output_plots",
    plot_variogram="_history_plots",
    plot_volatility="_history_plots",
    summarise="_summary",
    tidy="_summary",
    write_report="_page",
)


def __dir__() -> list[str]:
    return __all__
