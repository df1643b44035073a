"""What the checks of a prepared day are given, and what each returns."""

from dataclasses import dataclass

from sweepfarm._core import Flags
from sweepfarm.market._checks import Outcome
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._prepare.american import EarlyExercise
from sweepfarm.market._prepare.exercise import Decision
from sweepfarm.market._prepare.forwards import Solution
from sweepfarm.market._prepare.smile import Smile

# Up to this life, a rate that is wrong by 4 points moves no price by more than 1%.
SHORT_LIFE = 0.25

Finding = tuple[Outcome, str] | None
"""An outcome and its evidence, or None if the day has nothing to compare."""
AGREED: Finding = ("agreed", "")


@dataclass(frozen=True)
class Evidence:
    """What is known of a day. `kept` marks the expiries that still have quotes."""

    solution: Solution
    kept: Flags
    decision: Decision
    early: EarlyExercise | None
    smile: Smile
    options: PrepareOptions
