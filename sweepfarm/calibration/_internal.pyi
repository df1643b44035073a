from ._evaluation.comparison import (
    _classes as _classes,
    candidates_by_label as candidates_by_label,
    check_classes as check_classes,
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
    models_with_formula as models_with_formula,
)
from ._evaluation.out_of_sample import VARIANCES as VARIANCES
from ._evaluation.pooling import by_class as by_class, pool_days as pool_days
from ._evaluation.resampling import QuoteResampler as QuoteResampler, check_scheme as check_scheme
from ._past_volatility import _daily_returns as _daily_returns
from ._search.losses import LOSSES as LOSSES
from ._search.space import SearchSpace as SearchSpace
from ._surface.arbitrage import KINDS as KINDS, describe as describe
from ._surface.kahale import on_grid as on_grid
from ._tables import undated as undated
from ._targets import Targets as Targets
