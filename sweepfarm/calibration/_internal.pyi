from ._evaluation.comparison import (
    Fitting as Fitting,
    candidates_by_label as candidates_by_label,
    check_fitting as check_fitting,
    fit_candidate as fit_candidate,
)
from ._evaluation.coverage import (
    bootstrap_known_model as bootstrap_known_model,
    noisy_quotes as noisy_quotes,
)
from ._evaluation.fitters import (
    FITTERS as FITTERS,
    FROM_HISTORY as FROM_HISTORY,
    SEARCH as SEARCH,
    check_surface as check_surface,
    compared_fitters as compared_fitters,
    models_with_formula as models_with_formula,
    searched_models as searched_models,
    which_fit as which_fit,
)
from ._evaluation.held_surface import HeldSurface as HeldSurface
from ._evaluation.out_of_sample import VARIANCES as VARIANCES
from ._evaluation.pooling import by_class as by_class, pool_days as pool_days
from ._evaluation.refits import WINDOW as WINDOW
from ._evaluation.resampling import QuoteResampler as QuoteResampler, check_scheme as check_scheme
from ._evaluation.surface_grid import (
    Grid as Grid,
    sample as sample,
    series_of as series_of,
)
from ._evaluation.surface_resampling import (
    SurfaceResampler as SurfaceResampler,
    check_surface_scheme as check_surface_scheme,
)
from ._past_volatility import daily_returns as daily_returns
from ._search.calibrate import check_search as check_search
from ._search.losses import check_loss as check_loss
from ._search.risk_premium import first_step_doubts as first_step_doubts
from ._search.space import SearchSpace as SearchSpace
from ._surface.arbitrage import KINDS as KINDS, describe as describe
from ._surface.base import on_grid as on_grid
from ._surface.methods import SURFACES as SURFACES
from ._tables import days_of as days_of, undated as undated
from ._targets import Targets as Targets
