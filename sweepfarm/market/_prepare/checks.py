"""The checks of one prepared day. To add one, write its function and list it in `CHECKS`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Doubt
from sweepfarm.market._checks import Check
from sweepfarm.market._options import PrepareOptions, setting
from sweepfarm.market._prepare import exercise_checks
from sweepfarm.market._prepare.evidence import AGREED, SHORT_LIFE, Evidence, Finding
from sweepfarm.market._prepare.smile import stated_vol_gap

# From pegged currencies and futures on short rates, to VIX and coins in a panic.
_VOL_RANGE, _MOST_TOTAL_VOL = (0.003, 4.0), 2.5
_USUAL_RATES, _HIGHEST_YIELD = (-0.05, 0.3), 1.0
# Rates above this are common, and so are yields, but seldom both.
_HIGH_RATE = 0.08
_USE_PARITY = f"or use {setting('forwards', 'parity')}"
CHECK_RATE = f"Check their unit, as with {setting('units.rate', 'percent')}, {_USE_PARITY}"
CHECK_FORWARD = f"Check them, {_USE_PARITY}"


def _rate_off_parity(day: Evidence) -> Finding:
    gap = day.solution.rate_gap
    if gap is None:
        return None
    if not gap:
        return AGREED
    evidence = f"the rates given differ from put-call parity's by {gap:+.1%} a year"
    return "doubted", f"{evidence}. {CHECK_RATE}"


def _forward_off_parity(day: Evidence) -> Finding:
    solution, dispute = day.solution, day.solution.dispute
    if dispute is None:
        return AGREED if solution.forwards_compared else None
    given = "the spot, rate and dividend put" if solution.from_spot else "the file puts"
    most = "up to " * (dispute.cause == "carry")
    gap = 1 / (1 + dispute.gap) - 1
    evidence = f"{given} forwards {most}{gap:+.1%} off parity's (call-put pairs: {dispute.pairs})"
    if solution.corrected is None:
        return "doubted", f"{evidence}. {CHECK_FORWARD}"
    if solution.corrected == "spot":
        moved = f"from {solution.given_spot:.6g} to {solution.terms.spot[0]:.6g}"
        return "followed", f"{evidence}, so the spot was moved {moved}"
    return "followed", f"{evidence}, so parity's are used"


def _forward_off_carry(day: Evidence) -> Finding:
    solution, gaps = day.solution, day.solution.column_gap
    if gaps is None or day.options.rate is not None:
        return None
    width = day.smile.at_the_money * np.sqrt(solution.terms.tau)
    if not (off := day.kept & (np.abs(gaps) > 0.1 * width)).any():
        return AGREED
    gap = gaps[off][np.argmax(np.abs(gaps[off]))]
    evidence = f"the forwards given are up to {gap:+.1%} off those of the spot, rate and dividend"
    if solution.forwards_compared:
        return "followed", f"{evidence}, and parity decides between them"
    return "doubted", (
        f"{evidence}, and no call-put pair decides. They are used. To use the others, give "
        f"{setting('columns.forward', '')}; to confirm these, {setting('columns.dividend', '')}"
    )


def _spot_off_forward(day: Evidence) -> Finding:
    solution, terms = day.solution, day.solution.terms
    if solution.spot_is_inferred:
        return None
    first = int(np.argmax(day.kept))
    tau, vol = float(terms.tau[first]), float(day.smile.at_the_money[first])
    drift = float(np.log((terms.forward / solution.after_cash)[first] / solution.given_spot))
    # What is very volatile may be an index that cannot be held, as VIX, whose forwards stray.
    allowed = max(0.1 + 0.5 * tau, 1.5 * vol * tau**0.5 if vol > 0.5 else 0)
    if day.options.spot is not None and vol <= 0.5:
        allowed = 0.03 + 0.2 * tau
    if min(abs(drift), abs(drift - terms.rate[first] * tau)) <= allowed:
        return AGREED
    evidence = f"the spot is {np.expm1(-drift):+.0%} off the nearest forward"
    return "doubted", f"{evidence}. Give {setting('spot', 'PRICE')}"


def _rate_assumed(day: Evidence) -> Finding:
    solution = day.solution
    # Without pairs, the rate decides the forward as well, and that matters at any life.
    matters = (solution.terms.tau > SHORT_LIFE) | (solution.forward_source == "assumed")
    remedy = setting("rate", "RATE")
    assumed = day.kept & (solution.rate_source == "assumed")
    if day.early and (solution.rate_source != "given").all():
        rate, error = solution.terms.rate[-1], day.early.unwound.estimate.error
        within = f"to within {error:.2%}, one standard error" if error < 1 else "not at all"
        if not assumed.any():
            how = "with the yield given" if day.early.unwound.by_yield else within
            return "followed", f"the American quotes fix the rate at {rate:.2%}, {how}"
        if (assumed & matters).any():
            return "doubted", (
                f"the American quotes fix the rate poorly ({within}), so {rate:.2%} is assumed: "
                f"the forwards' growth, or zero. Give {remedy}"
            )
    if not (assumed & matters).any():
        return None
    return "doubted", f"parity gives no reliable rate, so zero is assumed. Give {remedy}"


def _dividend_assumed(day: Evidence) -> Finding:
    solution = day.solution
    if not (day.kept & (solution.forward_source == "assumed") & solution.lacks_dividend).any():
        return exercise_checks.forward_extrapolated(day)
    evidence = "no call-put pair gives a forward, so no dividend is assumed"
    return "doubted", f"{evidence}. Give {setting('dividend', 'YIELD')}, even if 0"


def _vols_off_file(day: Evidence) -> Finding:
    if (gap := stated_vol_gap(day.smile, day.solution)) is None:
        return None
    if not gap.expiries:
        return "agreed", f"ours are {gap.ratio:.3f} times the file's"
    where = f"in {gap.expiries} of {gap.compared} expiries"
    ignore = f"If the file's are wrong, give {setting('columns.implied_vol', '')}"
    if gap.sided:
        return "doubted", (
            f"against the file's own volatilities, our calls' are {gap.ratio:.2f} times our puts' "
            f"{where}, as with a wrong forward. Check the spot, rate and dividend. {ignore}"
        )
    return "doubted", (
        f"our implied volatilities are {gap.ratio:.3g} times the file's own {where}, as if lives "
        f"were {gap.ratio**2:.3g} times as long. Check the date and expiries, the unit of the "
        f"prices, the kinds and the spot. {ignore}"
    )


def _implausible_vols(day: Evidence) -> Finding:
    vols, tau = day.smile.at_the_money[day.kept], day.solution.terms.tau[day.kept]
    odd = (vols < _VOL_RANGE[0]) | (vols > _VOL_RANGE[1]) | (vols * np.sqrt(tau) > _MOST_TOTAL_VOL)
    if not odd.any():
        return AGREED
    return "doubted", (
        f"the volatility nearest the money is {vols[odd][0]:.2%} at {365 * tau[odd][0]:.0f} days. "
        "Check the dates, the spot, and the unit of the prices, as with "
        + setting("units.price", "cents")
    )


def _implausible_rate(day: Evidence) -> Finding:
    solution, terms = day.solution, day.solution.terms
    if day.options.rate is not None or solution.rate_gap is not None:
        return None  # The user vouches for it, or parity has tested it.
    odd = day.kept & ((terms.rate < _USUAL_RATES[0]) | (terms.rate > _USUAL_RATES[1]))
    # Over a short life, a rate that follows from a given yield is mostly the spot's mistiming.
    odd &= (solution.rate_source == "given") | solution.lacks_dividend | (terms.tau > SHORT_LIFE)
    if not odd.any():
        return _overstretched_rate(day) or AGREED
    return "doubted", (
        f"the rate is {terms.rate[odd][0]:.1%} a year. Check the dates and the rate's unit, or "
        f"give {setting('rate', 'RATE')}"
    )


def _overstretched_rate(day: Evidence) -> Finding:
    """Lopsided quotes in the money tilt parity's slope, and leave its standard error small."""
    solution, terms = day.solution, day.solution.terms
    longest = terms.tau[solution.rate_source == "parity"].max(initial=0)
    odd = day.kept & (terms.tau > max(2 * longest, SHORT_LIFE)) & solution.lacks_dividend
    odd &= np.minimum(terms.rate, terms.dividend) > _HIGH_RATE
    if not (longest and (odd := odd & (solution.rate_source == "interpolated")).any()):
        return None
    return "doubted", (
        f"parity's rate of {terms.rate[odd][0]:.1%} at {365 * longest:.0f} days is used for longer "
        f"lives, whose forwards then need a yield of {terms.dividend[odd][0]:.1%}. "
        f"Give {setting('rate', 'RATE')}"
    )


def _implausible_forward(day: Evidence) -> Finding:
    solution, terms = day.solution, day.solution.terms
    # The spot's own check covers the nearest forward, and a yield means little over a short life.
    forward = terms.forward / solution.after_cash
    drift = np.log(forward / forward[np.argmax(day.kept)])
    wide = np.maximum(0.1 + 0.5 * terms.tau, 1.5 * day.smile.at_the_money * np.sqrt(terms.tau))
    odd = np.minimum(np.abs(drift), np.abs(drift - terms.rate * terms.tau)) > wide
    unchecked = ~solution.lacks_dividend & ~solution.has_parity
    odd |= unchecked & (np.abs(terms.dividend) > _HIGHEST_YIELD)
    if not (odd := odd & day.kept).any():
        return AGREED
    return "doubted", (
        f"the forward at {365 * terms.tau[odd][0]:.0f} days is {terms.forward[odd][0]:.6g}, as if "
        f"the spot yielded {terms.dividend[odd][0]:.0%} a year. Check that all rows are of one "
        f"underlying, and the dividend's unit, or give {setting('dividend', 'YIELD')}"
    )


def _prices_off_bounds(day: Evidence) -> Finding:
    count, kept = day.smile.out_of_bounds, len(day.smile.vol)
    if count < 3 or count < 0.1 * (count + kept):
        return AGREED
    return "doubted", (
        f"{count:,} prices are outside the no-arbitrage bounds, and {kept:,} are kept. Check the "
        "spot, the kinds, and the unit of the prices"
    )


def _one_sided(day: Evidence) -> Finding:
    deviations = day.smile.deviations
    low, high = deviations.min(), deviations.max()
    if len(deviations) < 4 or max(-low, high) < 0.5:  # No smile is on offer.
        return None
    if low < 0 < high:
        return AGREED
    return "doubted", (
        f"every strike kept is {'above' if high > 0 else 'below'} the forward, so half of the "
        "smile is unseen. Add the other strikes, or check the spot and the unit of the strikes"
    )


@dataclass(frozen=True)
class DayCheck:
    """`answer` is the option that replaces the value doubted, if the evidence is used up."""

    fact: str
    compared: str
    find: Callable[[Evidence], Finding]
    answer: str | None = None


CHECKS = {
    "exercise-unknown": DayCheck(
        "exercise",
        "what is needed with what is known",
        exercise_checks.exercise_unknown,
        "exercise",
    ),
    "exercise-contradicted": DayCheck(
        "exercise", "its label with parity", exercise_checks.exercise_contradicted, "exercise"
    ),
    "premiums-unsettled": DayCheck(
        "forward", "each step with the last", exercise_checks.premiums_unsettled
    ),
    "dividends-off-parity": DayCheck(
        "dividend",
        "the cash given with parity's forwards",
        exercise_checks.dividends_off_parity,
        "dividends",
    ),
    "dividends-unknown": DayCheck(
        "dividend",
        "the premiums' payouts with the pairs",
        exercise_checks.dividends_unknown,
        "dividends",
    ),
    "spot-assumed": DayCheck(
        "spot", "what is needed with what is known", exercise_checks.spot_assumed, "spot"
    ),
    "rate-off-parity": DayCheck("rate", "the rates given with parity's", _rate_off_parity, "rate"),
    "forward-off-parity": DayCheck(
        "forward", "the forwards given with parity's", _forward_off_parity, "dividend"
    ),
    "forward-off-carry": DayCheck(
        "forward", "its column with the spot, rate and dividend", _forward_off_carry, "dividend"
    ),
    "spot-off-forward": DayCheck(
        "spot", "the spot with the nearest forward", _spot_off_forward, "spot"
    ),
    "rate-assumed": DayCheck("rate", "what is needed with what is known", _rate_assumed, "rate"),
    "dividend-assumed": DayCheck(
        "dividend", "what is needed with what is known", _dividend_assumed, "dividend"
    ),
    "vols-off-file": DayCheck("volatility", "ours with the file's own", _vols_off_file),
    "implausible-vols": DayCheck("volatility", "its level with real markets'", _implausible_vols),
    "implausible-rate": DayCheck("rate", "its level with real markets'", _implausible_rate, "rate"),
    "implausible-forward": DayCheck(
        "forward", "each with the nearest", _implausible_forward, "dividend"
    ),
    "prices-off-bounds": DayCheck("price", "each with its no-arbitrage bounds", _prices_off_bounds),
    "one-sided": DayCheck("strike", "those kept with the forward", _one_sided),
}


def check_day(day: Evidence, earlier: Iterable[Doubt]) -> tuple[list[Check], dict[str, str]]:
    """The record of the checks, and the doubts' messages by code.

    Prepared quotes have lost the rows that were the evidence, and their guesses look given. So
    the `earlier` doubts of quotes that are prepared again stand, until an option answers them.
    """
    standing = {each.code: each.message for each in sorted(earlier, key=str)}
    checks, doubts = list[Check](), dict[str, str]()
    for code, check in CHECKS.items():
        if finding := check.find(day):
            outcome, evidence = finding
            checks.append(
                Check(fact=check.fact, compared=check.compared, outcome=outcome, evidence=evidence)
            )
            if outcome == "doubted":
                doubts[code] = f"{evidence}."
        if code in standing and not _is_answered(check, day.options):
            doubts.setdefault(code, standing[code])
    return checks, {code: text for code, text in standing.items() if code not in CHECKS} | doubts


def _is_answered(check: DayCheck, options: PrepareOptions) -> bool:
    if check.answer is None:
        return False
    if check.answer == "exercise":
        return options.exercise != "auto"
    return options.forwards == "parity" or getattr(options, check.answer) is not None
