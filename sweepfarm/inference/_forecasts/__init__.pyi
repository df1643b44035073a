from .classes import check_classes as check_classes, classify as classify
from .panel import Panel as Panel
from .races import (
    Statistics as Statistics,
    errors_by_class as errors_by_class,
    race as race,
    regress_errors as regress_errors,
    spread_shares as spread_shares,
)
