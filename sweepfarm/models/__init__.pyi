from ._base.catalogue import model_class as model_class
from ._base.fourier import FourierModel as FourierModel
from ._base.model import Model as Model
from ._base.parameters import parameter as parameter
from ._families.asymptotic import FastScale as FastScale, TwoScale as TwoScale
from ._families.black_scholes import BlackScholes as BlackScholes
from ._families.cev import CEV as CEV
from ._families.exp_ou import ExpOU as ExpOU, TwoScaleExpOU as TwoScaleExpOU
from ._families.garch import Garch as Garch, Nagarch as Nagarch
from ._families.garch_variants import (
    GarchT as GarchT,
    GjrGarch as GjrGarch,
    GjrGarchT as GjrGarchT,
    NagarchT as NagarchT,
)
from ._families.hull_white import HullWhite as HullWhite
from ._families.multiscale import Multiscale as Multiscale
from ._families.rough_bergomi import RoughBergomi as RoughBergomi
from ._families.square_root.bates import Bates as Bates
from ._families.square_root.double_heston import DoubleHeston as DoubleHeston
from ._families.square_root.heston import Heston as Heston
from ._families.square_root.rough_heston import RoughHeston as RoughHeston
from ._families.stein_stein import SteinStein as SteinStein
from ._pricing.american import (
    american_implied_vol as american_implied_vol,
    american_price as american_price,
)
from ._pricing.black import (
    Greeks as Greeks,
    black76_implied_vol as black76_implied_vol,
    black76_price as black76_price,
)
from ._pricing.implied_vol import implied_vol as implied_vol
from ._pricing.options import Options as Options
from ._pricing.reasons import implied_vol_reason as implied_vol_reason
from ._simulation.paths import Paths as Paths, simulate_paths as simulate_paths
from ._simulation.premium import RiskPremium as RiskPremium
from ._simulation.prices import (
    SimulatedPrices as SimulatedPrices,
    simulate_prices as simulate_prices,
)
