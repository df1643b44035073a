"""The checks of a day's style of exercise, and of what its premiums rest on."""

import numpy as np

from sweepfarm.market._options import setting
from sweepfarm.market._prepare.evidence import AGREED, SHORT_LIFE, Evidence, Finding
from sweepfarm.market._prepare.exercise import MATERIAL_VOL, parity_misfit, vol_at_stake
from sweepfarm.market._prepare.forwards import Solution
from sweepfarm.market._prepare.parity import medians

# As volatilities: a miss of parity beyond the spreads, and a payout over the root of its life.
# A cash dividend that is taken for a yield moves volatilities by about a third of the second.
_MISFIT, _LUMP = 0.0025, 0.01
# Of the forward: how far last prices may put it out.
_LAST_PRICE_ERROR = 0.005
# Up to this life, a yield of 15% moves no volatility by 0.3 points through the spot.
_FORTNIGHT = 14 / 365
# A yield that pairs of under a quarter's life may show nothing of, as none of it falls due.
_UNSEEN_YIELD = 0.02


def _is_disputed(solution: Solution) -> bool:
    """Whether the forwards given have their own doubt, which explains a miss of parity."""
    return solution.dispute is not None and not solution.corrected


def exercise_unknown(day: Evidence) -> Finding:
    decision, is_call = day.decision, day.smile.is_call
    if decision.style is not None:
        return None
    stake = vol_at_stake(day.solution.terms, day.kept, is_call, decision.on_futures)
    remedy = f"Give {setting('exercise', 'american')} or 'european'"
    if decision.misfit > _MISFIT and not _is_disputed(day.solution):
        return "doubted", (
            f"the options are {decision}, but some expiries miss European parity by "
            f"{100 * decision.misfit:.1f} volatility points. {remedy}, and any cash dividends"
        )
    if stake < MATERIAL_VOL:
        return None
    return "doubted", (
        f"the options are {decision}. If they are American, volatilities are up to about "
        f"{100 * stake:.1f} points too high. {remedy}"
    )


def exercise_contradicted(day: Evidence) -> Finding:
    if not day.decision.contradicted:
        return None
    return "doubted", (
        "the column of styles says American, but the prices obey parity as European ones do. "
        f"Premiums were removed. Give {setting('exercise', 'european')} or 'american'"
    )


def premiums_unsettled(day: Evidence) -> Finding:
    if day.early is None or day.early.unwound.settled:
        return None
    return "doubted", (
        "the forwards and the early-exercise premiums did not settle on one answer. Check the "
        f"spot, include the strikes near it, and give {setting('rate', 'RATE')}"
    )


def dividends_off_parity(day: Evidence) -> Finding:
    """Too few pass for a cost of borrowing, but nobody pays to lend a share."""
    solution, terms = day.solution, day.solution.terms
    tested = np.flatnonzero(day.kept & (solution.forward_source == "parity"))
    if day.early is None or not day.early.underlying.cash.is_given or not len(tested):
        return None
    last, cash = tested[-1], day.early.underlying.cash
    paid = cash.value(terms.rate, terms.tau)[last] / terms.spot[last]
    allowed = terms.dividend[last] * terms.tau[last]
    if paid - max(allowed, 0) < max(paid / 2, 0.025 * max(terms.tau[last], SHORT_LIFE)):
        return AGREED
    return "doubted", (
        f"the dividends given pay {paid:.1%} of the spot within {365 * terms.tau[last]:.0f} days, "
        f"but parity allows {allowed:.1%}. Check their ticker, unit and splits, and the rate"
    )


def dividends_unknown(day: Evidence) -> Finding:
    """A yield stands in for dividends that are not given, but calls are exercised for the cash."""
    if day.early is None or not len(day.early.unwound.european.term):
        return None
    terms, pairs = day.solution.terms, day.early.unwound.european
    days = 365 * terms.tau
    remedy = f"Give every ex-date and amount with {setting('dividends', 'FILE')}"
    misfit = parity_misfit(pairs, terms) * day.kept
    if misfit.max() > _MISFIT and not (day.solution.rate_gap or _is_disputed(day.solution)):
        return "doubted", (
            f"without their premiums, the pairs at {days[misfit.argmax()]:.0f} days still miss "
            f"parity by {100 * misfit.max():.1f} volatility points, as with a cash dividend that "
            f"is missing or misdated. {remedy}, and check the spot, the rate and the style"
        )
    known = np.flatnonzero(np.diff(pairs.edges) > 2)
    if day.early.underlying.is_future or len(known) < 3:
        return AGREED
    tau = terms.tau[known]
    paid = (terms.dividend * terms.tau + np.log(day.solution.after_cash))[known]
    lump = np.diff(paid) - max((paid[-1] - paid[0]) / (tau[-1] - tau[0]), 0) * np.diff(tau)
    error = np.nan_to_num(medians(pairs.slack, pairs.edges) / terms.forward, nan=_LAST_PRICE_ERROR)
    size = (lump - error[known[1:]] - error[known[:-1]]) / np.sqrt(tau[1:])
    if size[at := size.argmax()] < _LUMP:
        return AGREED
    return "doubted", (
        f"the forwards drop by {lump[at]:.1%} between {days[known[at]]:.0f} and "
        f"{days[known[at + 1]]:.0f} days, as for a cash dividend that is not given. {remedy}"
    )


def forward_extrapolated(day: Evidence) -> Finding:
    """Beyond the last pair, a short life's yield is mostly put down to the spot's mistiming."""
    solution, terms = day.solution, day.solution.terms
    guessed = solution.forward_source == "interpolated"
    if day.early is None or guessed.all():
        return None
    last, longest = np.flatnonzero(~guessed)[-1], np.flatnonzero(day.kept)[-1]
    if longest <= last or np.isfinite(day.early.underlying.given_yield):
        return None
    seen, life = terms.tau[last], terms.tau[longest]
    paid = terms.dividend[last] + np.log(solution.after_cash[last]) / seen
    unsure = (abs(paid) + _UNSEEN_YIELD * solution.lacks_dividend[last]) * (1 - seen / SHORT_LIFE)
    # At the money, an option's delta is ½ and its vega 0.4√τ.
    if (stake := 1.25 * unsure * (life - seen) / np.sqrt(life)) < MATERIAL_VOL:
        return None
    return "doubted", (
        f"no call-put pair lies beyond {365 * seen:.0f} days, too short a life to show the yield, "
        f"so volatilities at {365 * life:.0f} days may be {100 * stake:.1f} points out. Give "
        f"{setting('dividend', 'YIELD')}, even if 0, or add calls and puts of one strike there"
    )


def spot_assumed(day: Evidence) -> Finding:
    if day.early is None or not day.early.unwound.spot_is_guessed:
        return None
    if day.solution.terms.tau[day.kept].max() <= _FORTNIGHT:
        return None
    return "doubted", (
        "the early-exercise premiums need the spot, and the pairs show it only if they have "
        f"several lives, one of them short. {day.solution.terms.spot[0]:.6g} is assumed. Give "
        f"{setting('spot', 'PRICE')}, or {setting('dividend', 'YIELD')} even if 0"
    )
