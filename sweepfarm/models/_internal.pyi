from ._base.at_the_money import AtTheMoney as AtTheMoney
from ._base.catalogue import (
    build_model as build_model,
    built_in_models as built_in_models,
    check_parameters as check_parameters,
    model_reference as model_reference,
    parameters_meant_alike as parameters_meant_alike,
)
from ._base.parameters import Parameter as Parameter
from ._base.undeclared import (
    current_state as current_state,
    feller_conditions as feller_conditions,
    term_structure as term_structure,
)
from ._families.garch import GarchFamily as GarchFamily
from ._families.square_root.heston import (
    DIFFUSION_NAMES as DIFFUSION_NAMES,
    has_wild_calls as has_wild_calls,
)
from ._pricing.american import invert_american as invert_american, rough_premium as rough_premium
from ._pricing.black import black_price as black_price, price_at_vol as price_at_vol
from ._pricing.black_kernels import normalised_vol as normalised_vol, refine_vol as refine_vol
from ._pricing.implied_vol import vols_at_price as vols_at_price
from ._pricing.inversion import (
    TOLERANCE as TOLERANCE,
    normalised_values as normalised_values,
    prices as prices,
    vols as vols,
)
from ._pricing.options import as_floats as as_floats
from ._simulation.fixed_draws import (
    SimulatedModel as SimulatedModel,
    can_be_fitted as can_be_fitted,
)
from ._simulation.paths import warn_when_simulated as warn_when_simulated
from ._simulation.prices import vol_with_error as vol_with_error
