"""The doubts of one prepared day. To add one, write its function and list it in `CHECKS`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sweepfarm._core import Doubt, Flags
from sweepfarm.market._options import PrepareOptions, setting
from sweepfarm.market._prepare.forwards import Solution

# Up to this life, a rate that is wrong by 4 points moves no price by more than 1%.
_SHORT_LIFE = 0.25
_USE_PARITY = f"or use {setting('forwards', 'parity')}"
CHECK_RATE = f"Check their unit, as with {setting('units.rate', 'percent')}, {_USE_PARITY}"
CHECK_FORWARD = f"Check them, {_USE_PARITY}"


@dataclass(frozen=True)
class Evidence:
    """What is known of a day. `kept` marks the expiries that still have quotes."""

    solution: Solution
    kept: Flags
    looks_american: bool


def _rate_off_parity(day: Evidence) -> str | None:
    gap = day.solution.contradicted.get("rate")
    if gap is None or day.looks_american:  # Early exercise biases parity's rate.
        return None
    return f"the rates given differ from put-call parity's by {gap:+.1%} a year. {CHECK_RATE}"


def _forward_off_parity(day: Evidence) -> str | None:
    if (gap := day.solution.contradicted.get("forward")) is None:
        return None
    return f"the spot, rate and dividend put forwards {gap:+.1%} off parity's. {CHECK_FORWARD}"


def _spot_off_forward(day: Evidence) -> str | None:
    if (gap := day.solution.contradicted.get("spot")) is None:
        return None
    return f"the spot is {gap:+.0%} off the nearest forward. Give {setting('spot', 'PRICE')}"


def _rate_assumed(day: Evidence) -> str | None:
    solution = day.solution
    # Without pairs, the rate decides the forward as well, and that matters at any life.
    matters = (solution.terms.tau > _SHORT_LIFE) | (solution.forward_source == "assumed")
    if not (day.kept & matters & (solution.rate_source == "assumed")).any():
        return None
    return f"parity gives no reliable rate, so zero is assumed. Give {setting('rate', 'RATE')}"


def _dividend_assumed(day: Evidence) -> str | None:
    solution = day.solution
    if not (day.kept & (solution.forward_source == "assumed") & solution.lacks_dividend).any():
        return None
    remedy = setting("dividend", "YIELD")
    return f"no call-put pair gives a forward, so no dividend is assumed. Give {remedy}, even if 0"


# By code: the function that gives the doubt's message or None, and the option that answers it.
CHECKS: dict[str, tuple[Callable[[Evidence], str | None], str]] = {
    "rate-off-parity": (_rate_off_parity, "rate"),
    "forward-off-parity": (_forward_off_parity, "dividend"),
    "spot-off-forward": (_spot_off_forward, "spot"),
    "rate-assumed": (_rate_assumed, "rate"),
    "dividend-assumed": (_dividend_assumed, "dividend"),
}


def find_doubts(day: Evidence, earlier: Iterable[Doubt], options: PrepareOptions) -> dict[str, str]:
    """Messages by code.

    Prepared quotes have lost the pairs that were the evidence, and their guesses look given. So
    the `earlier` doubts of quotes that are prepared again stand, until an option answers them.
    """
    standing = {each.code: each.message for each in sorted(earlier, key=str)}
    found = {}
    for code, (check, option) in CHECKS.items():
        answered = options.forwards == "parity" or getattr(options, option) is not None
        if message := check(day):
            found[code] = f"{message}."
        elif code in standing and not answered:
            found[code] = standing[code]
    return found
