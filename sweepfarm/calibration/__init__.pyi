from ._evaluation.bootstrap import (
    BootstrapFit as BootstrapFit,
    bootstrap_calibration as bootstrap_calibration,
)
from ._evaluation.comparison import (
    ModelComparison as ModelComparison,
    compare_models as compare_models,
)
from ._evaluation.out_of_sample import (
    OutOfSample as OutOfSample,
    price_out_of_sample as price_out_of_sample,
)
from ._scales.fit import (
    fast_scale_stability as fast_scale_stability,
    fit_fast_scale as fit_fast_scale,
    fit_slow_scale as fit_slow_scale,
    fit_two_scale as fit_two_scale,
)
from ._scales.result import ScaleFit as ScaleFit
from ._search.calibrate import calibrate as calibrate
from ._search.result import Calibration as Calibration
from ._search.risk_premium import (
    RiskPremiumFit as RiskPremiumFit,
    fit_risk_premium as fit_risk_premium,
)
from ._surface.arbitrage import find_arbitrage as find_arbitrage
from ._surface.base import Surface as Surface
from ._surface.index import volatility_index as volatility_index
from ._surface.kahale import KahaleSurface as KahaleSurface, kahale_surface as kahale_surface
from ._surface.methods import fit_surface as fit_surface, rebuild_surface as rebuild_surface
from ._surface.repair import Repair as Repair, repair_arbitrage as repair_arbitrage
