"""Local searches from several starts, and what their agreement says of the best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm._numerics import Solution
from sweepfarm.calibration._review import LARGE_ERROR, QUOTE_PRECISION, error_and_level
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.calibration._search.scout import Scout
from sweepfarm.calibration._search.space import FELLER, ORDER
from sweepfarm.models import _internal as model_tools

_FALLBACK_STARTS = 4
_SAME_LOSS = 1e-4
_REDUNDANT = 1e11  # a variance inflation factor
# A rival's RMSE is within 1% of the best's, and a coordinate differs by a factor of 1.6 or more.
_RIVAL_LOSS, _RIVAL_DISTANCE = 1.01**2, 0.5


class Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self._scout = Scout(problem)
        self.solutions: list[Solution] = []
        self._loose: dict[bytes, tuple[str, ...]] = {}

    def run(
        self, declared: Sequence[Floats], starts: int | None, *, is_given: bool, robust: bool
    ) -> Solution:
        """From the `declared` points, then from others about the one that did best.

        There are `starts` in all, or by default as many as it takes to trust the best.
        """
        problem, centre = self._problem, declared[0]
        best = problem.make_robust(centre) if robust else self._solve(centre)
        self.solutions.append(best)
        for point in declared[1:starts]:
            if starts is None and self._is_exact(best):
                break
            best = self._better(best, point)
            centre = point if best is self.solutions[-1] else centre
        wanted = starts or self._agreement_wanted(best, is_given)
        if wanted < 2:
            return best
        # A fit that is only poor gives way to a better one, but not to its equal.
        keeps_ties = starts is None and wanted == 2
        count = max(starts - len(declared), 0) if starts else _FALLBACK_STARTS
        *earlier, latest = problem.each_day(centre)
        for point in self._space.scattered(latest, count):
            if self._agreeing(best) >= wanted:
                break
            best = self._better(best, problem.point([*earlier, point]), keeps_ties=keeps_ties)
        return best

    def _solve(self, start: Floats) -> Solution:
        """A search that the factors' order stops goes on beyond it, with their names exchanged."""
        problem, space, found = self._problem, self._space, self._scout.solve(start)
        is_ordered = space.ordered and math.isfinite(found.loss)
        if not is_ordered or ORDER not in space.binding(problem.latest(found))[0]:
            return found
        mirrored = [space.mirrored(each) for each in problem.each_day(found.point)]
        beyond = self._scout.solve(problem.point(mirrored), is_mirrored=True)
        better = beyond if beyond.loss < found.loss else found
        return replace(better, evaluations=found.evaluations + beyond.evaluations)

    def _better(self, best: Solution, start: Floats, *, keeps_ties: bool = False) -> Solution:
        self.solutions.append(found := self._solve(start))
        if not math.isclose(found.loss, best.loss, rel_tol=_SAME_LOSS):
            return found if found.loss < best.loss else best
        return best if keeps_ties else min(best, found, key=lambda e: (not e.converged, e.loss))

    def _agreeing(self, best: Solution, tolerance: float = _SAME_LOSS) -> int:
        """The first search that reached this loss, and those that converged on it later."""
        same = [e for e in self.solutions if math.isclose(e.loss, best.loss, rel_tol=tolerance)]
        return 1 + sum(each.converged for each in same[1:])

    def _agreement_wanted(self, best: Solution, is_given: bool) -> int:
        if not best.converged:
            return 3
        if is_given or self._is_exact(best):
            return 1
        on_bounds = self._space.binding(self._problem.latest(best))[0].keys() - {FELLER}
        if on_bounds or self.unidentified(best):
            return 3
        error, level = error_and_level(self._problem.targets, self._problem.loss, best.loss)
        return 2 if error > LARGE_ERROR * level or len(self.solutions) > 1 else 1

    def _is_exact(self, solution: Solution) -> bool:
        return solution.loss <= 1e6 * self._problem.negligible

    def unidentified(self, solution: Solution) -> tuple[str, ...]:
        """The parameters that the quotes do not fix within a factor e, or half their range."""
        if (key := solution.point.tobytes()) not in self._loose:
            self._loose[key] = self._unidentified(self._problem.latest(solution))
        return self._loose[key]

    def _unidentified(self, latest: Solution) -> tuple[str, ...]:
        names, problem = self._space.names, self._problem
        noise = max(latest.loss / len(problem.targets), (QUOTE_PRECISION * problem.per_vol) ** 2)
        loose = noise * inverse_diagonal(latest.curvature) > 1
        # Exactly redundant parameters escape that test if their range is very wide.
        scale = np.sqrt(np.abs(latest.curvature.diagonal())) + 1e-100
        correlations = latest.curvature / np.outer(scale, scale)
        loose |= inverse_diagonal(correlations) > _REDUNDANT
        # One smile cannot tell today's variance from its long-run level, however many its strikes.
        term_structure = model_tools.term_structure(self._space.model).intersection(names)
        if len(term_structure) < 2 or any(np.ptp(day.options.tau) > 0 for day in problem.days):
            term_structure = set()
        return tuple(
            n for n, is_loose in zip(names, loose, strict=True) if is_loose or n in term_structure
        )

    def doubts(self, best: Solution) -> Iterator[Doubt]:
        """Worse valleys are no concern. One as deep is, and so is a best that was found once."""
        if self._is_exact(best):
            return
        names, size = self._space.names, len(self._space.names)
        is_identified = [name not in self.unidentified(best) for name in names]
        for rival in self.solutions:
            gaps = np.abs(rival.point - best.point)[:size] * is_identified
            is_close = rival.converged and rival.loss < _RIVAL_LOSS * best.loss
            if is_close and gaps.max(initial=0.0) > _RIVAL_DISTANCE:
                name = names[gaps.argmax()]
                ours, theirs = (
                    getattr(self._space.build(e.point[:size]), name) for e in (best, rival)
                )
                yield Doubt(
                    "starts-disagree",
                    f"Another start fits within 1% as well with {name} {theirs:.3g}, not "
                    f"{ours:.3g}. Choose between them with bounds (--bound), or fix a parameter.",
                )
                return
        if len(self.solutions) > 2 and self._agreeing(best, _RIVAL_LOSS - 1) < 2:
            yield Doubt(
                "starts-disagree",
                f"Only one of {len(self.solutions)} starts reached this fit, so there may be a "
                "better one. Raise starts (--starts).",
            )


def inverse_diagonal(curvature: Floats, mapping: Floats | None = None) -> Floats:
    """The diagonal of mapping · curvature⁻¹ · mappingᵀ; huge along flat directions."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    floor = 1e-15 * eigenvalues.max(initial=0.0) + 1e-100
    loadings = vectors if mapping is None else mapping @ vectors
    diagonal: Floats = (loadings**2 / np.maximum(eigenvalues, floor)).sum(axis=1)
    return diagonal
