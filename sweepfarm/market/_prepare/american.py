"""Solves one day's terms under the style of exercise that its labels and quotes show."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm.market._options import PrepareOptions, setting
from sweepfarm.market._prepare.early_exercise import (
    NEAR,
    RATE_ERROR,
    Unwound,
    unwind,
)
from sweepfarm.market._prepare.exercise import (
    Decision,
    parity_misfit,
    shape_of_parity,
    straighter_as,
    under_exercise_value,
)
from sweepfarm.market._prepare.forwards import Cash, Solution, Terms, rate_gap, solve_forwards
from sweepfarm.market._prepare.parity import Pairs, median, paired
from sweepfarm.market._prepare.underlying import Chain, Underlying

_NEAREST = 5
# A spot that is merely taken at another time than the quotes is seldom moved by more.
_FAR_MOVED = 0.01


@dataclass(frozen=True)
class EarlyExercise:
    """What the premiums of an American day are priced with."""

    chain: Chain
    underlying: Underlying
    unwound: Unwound

    def notes(self, solution: Solution, decision: Decision) -> list[str]:
        """What the user is told, in words that many days may share."""
        on = " on futures" * self.underlying.is_future
        notes = [f"the options{on} are {decision}. Their early-exercise premiums were removed"]
        if (solution.rate_source == "parity").all() and not self.unwound.by_yield:
            found = self.unwound.estimate.error
            error = next(one for one in (0.0025, 0.005, RATE_ERROR) if found <= one)
            notes.append(
                f"no rate is given, and the American quotes fix one for all expiries with a "
                f"standard error under {error:.2%}. A steep smile can make it a sixth too high. "
                f"Give your own with {setting('rate', 'RATE')}"
            )
        return notes


def solve_day(
    chain: Chain, given: Terms, cash: Cash, labelled: Decision | None, options: PrepareOptions
) -> tuple[Solution, Decision, EarlyExercise | None]:
    pairs = Pairs.of(chain.term, len(given.tau), chain.strike, chain.price, chain.ask - chain.bid)
    # Where the underlying differs by expiry it is a future, and the nearest is most like spot.
    spot = next(iter(given.spot[np.isfinite(given.spot)]), np.nan)
    binding = [name for name in ("spot", "dividend") if vars(options)[name] is not None]
    is_certain = labelled is not None and labelled.style == "european" and labelled.basis != "name"

    def solve(given: Terms, pairs: Pairs, spot: float = spot) -> Solution:
        return solve_forwards(given, spot, pairs, cash, european=is_certain, binding=binding)

    plain = solve(given, pairs)
    if labelled is not None and labelled.style == "european":
        return plain, labelled, None
    if not (chain.price > 0).any():
        return plain, Decision("european", "volatilities have no premium to remove", "label"), None
    if not np.isfinite(plain.terms.forward).any():
        return plain, labelled or Decision(None, "there is no forward", "quotes"), None
    is_share = cash.is_given or (labelled is not None and labelled.basis == "name")
    is_future = not is_share and _is_future(given, spot, plain.terms)
    held = replace(plain.terms, dividend=plain.terms.rate) if is_future else plain.terms
    shape = shape_of_parity(pairs, held) if labelled is None else "bent"
    if shape == "straight":
        reason = "parity holds where early exercise would bend it"
        return plain, Decision("european", reason, "quotes"), None
    if shape is None:
        return plain, _by_bounds(chain, pairs, held, is_future), None

    start = _start(given, pairs, plain.terms)
    underlying = Underlying(spot, cash, is_future, "spot" in binding, median(given.dividend[-1:]))
    calls = paired(chain.term, chain.strike, chain.price)
    american = chain.may_be_american[np.array([calls, calls + 1])]
    unwound = unwind(pairs, american, start, underlying, given)
    if not is_future and abs(unwound.spot / spot - 1) > _FAR_MOVED:
        # Exercised calls drag a first guess of the forward up, and the spot can follow it astray.
        steady = replace(underlying, spot_is_binding=True)
        if (other := unwind(pairs, american, start, steady, given)).miss < unwound.miss / 2:
            underlying, unwound = steady, other
    decision = _weighed(labelled, unwound) or _by_bounds(chain, pairs, held, is_future)
    if decision.style != "american":
        return plain, decision, None
    solution = _with_premiums_removed(given, unwound, underlying, solve)
    if solution.corrected == "spot":
        underlying = replace(underlying, spot=solution.terms.spot[0])
    return solution, decision, EarlyExercise(chain, underlying, unwound)


def _by_bounds(chain: Chain, pairs: Pairs, terms: Terms, is_future: bool) -> Decision:
    ask = np.fmax(chain.ask, chain.price)
    if not is_future and under_exercise_value(chain.strike, chain.is_call, ask, terms):
        return Decision("european", "options are offered under their exercise value", "quotes")
    reason = "no label gives the style, and the quotes do not show it"
    distance = pairs.distances(terms.forward)
    # Many wide quotes in the money can hide that the tight ones, nearest to it, all miss.
    tight = pairs.nearest(np.where(pairs.slack > 0, distance, np.nan), _NEAREST)
    near = np.flatnonzero(np.abs(distance) <= NEAR)
    misfit = max(float(parity_misfit(pairs.take(rows), terms).max()) for rows in (near, tight))
    return Decision(None, reason, "quotes", on_futures=is_future, misfit=misfit)


def _weighed(labelled: Decision | None, unwound: Unwound) -> Decision | None:
    shown = straighter_as(unwound)
    if labelled is not None and (shown != "european" or labelled.basis == "option"):
        return labelled
    if labelled is not None and labelled.basis == "label":
        return replace(labelled, contradicted=True)
    if shown == "american":
        return Decision(shown, "parity is bent, and early exercise explains it", "quotes")
    if shown == "european":
        although = f", although {labelled.reason}" if labelled else ""
        return Decision(shown, f"early exercise would spoil parity{although}", "quotes")
    return None


def _start(given: Terms, pairs: Pairs, plain: Terms) -> Terms:
    """The rates given, and the strikes at which calls cost as much as puts."""
    rate = np.zeros(len(given.tau))
    if (known := np.isfinite(given.rate)).any():
        rate = np.interp(given.tau, given.tau[known], given.rate[known])
    return replace(plain, rate=rate, forward=pairs.forwards(np.ones(len(rate))))


def _is_future(given: Terms, spot: float, plain: Terms) -> bool:
    """Whether each expiry has an underlying of its own, which is its forward."""
    if np.isfinite(given.forward).any():
        return not (np.abs(given.forward / given.spot - 1) > 1e-9).any()
    if not (np.abs(given.spot / spot - 1) > 0).any():
        return False
    # A share's price may have moved a little while the expiries were downloaded.
    own, nearest = (np.nansum(np.abs(plain.forward - each)) for each in (given.spot, spot))
    return bool(own < nearest / 2)


def _with_premiums_removed(
    given: Terms,
    unwound: Unwound,
    underlying: Underlying,
    solve: Callable[[Terms, Pairs, float], Solution],
) -> Solution:
    estimate, lacks_rate = unwound.estimate, np.isnan(given.rate)
    terms = replace(given, rate=unwound.rate)
    if underlying.is_future:
        terms = replace(terms, forward=np.where(given.forward > 0, given.forward, given.spot))
    if unwound.by_yield:  # The yield has gone into the rate, so parity gives the forwards.
        terms = replace(terms, dividend=np.full(len(given.tau), np.nan))
    solution = solve(terms, unwound.nearest, underlying.spot)
    if solution.spot_is_inferred and len(unwound.nearest.term) and not underlying.is_future:
        # Expiries without a pair follow from the spot that the premiums were priced at.
        fitted = np.where(solution.has_parity, solution.terms.forward, np.nan)
        spot = underlying.held(replace(solution.terms, forward=fitted)).spot
        solution = replace(solve(terms, unwound.nearest, spot), spot_is_inferred=True)
    source, gap = "interpolated", None
    if lacks_rate.all():
        source = "parity" if unwound.by_yield or estimate.is_reliable else "assumed"
    elif np.isfinite(estimate.error):
        excess = unwound.rate[unwound.european.term[-1:]].sum() - estimate.value
        gap = rate_gap(np.full(2, excess), np.full(2, estimate.error))
    solution.rate_source[lacks_rate] = source
    return replace(solution, rate_gap=gap)
