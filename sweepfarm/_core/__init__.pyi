from .arrays import (
    Complexes as Complexes,
    Flags as Flags,
    Floats as Floats,
    Indices as Indices,
    Integers as Integers,
)
from .checks import (
    FINITE as FINITE,
    POSITIVE as POSITIVE,
    Limits as Limits,
    check_positive as check_positive,
    check_size as check_size,
    normal_quantile as normal_quantile,
    show_count as show_count,
    whole_number as whole_number,
)
from .doubts import (
    DOUBT_OUTPUTS as DOUBT_OUTPUTS,
    NOT_CONVERGED as NOT_CONVERGED,
    NOT_IDENTIFIED as NOT_IDENTIFIED,
    ON_BOUND as ON_BOUND,
    PREPARED_BY as PREPARED_BY,
    Doubt as Doubt,
    are_doubts as are_doubts,
    doubt_outputs as doubt_outputs,
    doubts_in as doubts_in,
)
from .errors import (
    InputError as InputError,
    RunStoppedError as RunStoppedError,
    SweepfarmWarning as SweepfarmWarning,
    unknown_name as unknown_name,
)
from .fit import Fit as Fit
from .locks import FileLock as FileLock
from .references import import_reference as import_reference, reference_to as reference_to
from .rehearsals import (
    Rehearsal as Rehearsal,
    rehearsals_at_hand as rehearsals_at_hand,
    rehearse_while_busy as rehearse_while_busy,
)
from .shell import shell_word as shell_word
