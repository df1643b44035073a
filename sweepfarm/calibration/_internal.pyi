from ._evaluation.comparison import (
    METHOD_OF_LOSS as METHOD_OF_LOSS,
    _classes as _classes,
    check_classes as check_classes,
    fitted as fitted,
    labelled as labelled,
    models_with_formula as models_with_formula,
)
from ._evaluation.out_of_sample import VARIANCES as VARIANCES
from ._evaluation.refits import (
    LinearRefit as LinearRefit,
    Refit as Refit,
    SearchRefit as SearchRefit,
)
from ._evaluation.resampling import QuoteResampler as QuoteResampler, check_scheme as check_scheme
from ._past_volatility import _daily_returns as _daily_returns
from ._scales.fit import (
    FITS as FITS,
    METHODS as METHODS,
    check_options as check_options,
    undated as undated,
)
from ._search.losses import LOSSES as LOSSES
from ._search.space import SearchSpace as SearchSpace
from ._surface.arbitrage import KINDS as KINDS, describe as describe
from ._targets import Targets as Targets
