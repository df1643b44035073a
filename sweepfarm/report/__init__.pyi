from ._page.html import write_report as write_report
from ._plots.cross_section import plot_cross_section as plot_cross_section
from ._plots.declared import plot_for as plot_for
from ._plots.defaults import plot as plot
from ._plots.forecasts import (
    plot_forecast_field as plot_forecast_field,
    plot_forecast_race as plot_forecast_race,
    plot_forecasts as plot_forecasts,
    plot_risk_field as plot_risk_field,
    plot_value_at_risk as plot_value_at_risk,
)
from ._plots.history import (
    plot_spectrum as plot_spectrum,
    plot_variogram as plot_variogram,
    plot_volatility as plot_volatility,
)
from ._plots.maturities import (
    plot_forwards as plot_forwards,
    plot_term_structure as plot_term_structure,
)
from ._plots.outputs import (
    plot_output as plot_output,
    plot_parameters as plot_parameters,
    plot_surface as plot_surface,
)
from ._plots.quotes import (
    plot_density as plot_density,
    plot_residuals as plot_residuals,
    plot_smiles as plot_smiles,
)
from ._plots.ranking import plot_race as plot_race, plot_sobol as plot_sobol
from ._plots.sampling import plot_bias as plot_bias, plot_distribution as plot_distribution
from ._plots.surfaces import (
    plot_local_vol as plot_local_vol,
    plot_surface_grid as plot_surface_grid,
    plot_surface_series as plot_surface_series,
)
from ._summary import summarise as summarise, tidy as tidy
