"""Vouching for stored cells before a run adds to them: by fingerprint, or else by evidence."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm._code.basis import FIXED, Assessment, Basis, Present, assess, python_series
from sweepfarm.farm._code.caches import check_memos, refresh, stale_memos
from sweepfarm.farm._code.fingerprint import FUNCTION
from sweepfarm.farm._code.fixed_values import comparable, encode
from sweepfarm.farm._execution.dispatch import StoppedEarlyError
from sweepfarm.farm._execution.executors import Executor
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._planning.held import pin_stored_axes
from sweepfarm.farm._planning.plan import Plan, StagePlan
from sweepfarm.farm._planning.reconcile import Consent, Revision, changed_code, compare
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._vouching.evidence import Evidence, gather_evidence

_REASONS_SHOWN = 3
_BY_FINGERPRINT = "fingerprint"


def _listed(reasons: list[str]) -> str:
    more = len(reasons) - _REASONS_SHOWN
    return "; ".join(reasons[:_REASONS_SHOWN]) + f"; and {more} more" * (more > 0)


@dataclass(eq=False)
class Vouching:
    """One comparison of a plan with a store. `ways` says how each kept stage was vouched for."""

    plan: Plan
    store: Store
    stages: Mapping[str, Stage]
    consent: Consent
    ways: dict[str, str] = field(default_factory=dict)
    _assessed: dict[str, Assessment] = field(default_factory=dict)
    _refuted: dict[str, list[str]] = field(default_factory=dict)
    _unsettled: set[str] = field(default_factory=set)

    @cached_property
    def present(self) -> dict[str, Present]:
        stages = self.plan.stages.items()
        return {name: Present(each.fingerprint, each.spec.fixed) for name, each in stages}

    def by_fingerprint(self) -> list[Revision]:
        """Refuses what has plainly changed, and computes nothing."""
        pin_stored_axes(self.plan, self.stages)  # It plans again, so it comes before `present`.
        history = self.store.read("history") if self.stages else None
        python = python_series(history[-1]["versions"].get("python") if history else None)
        for name, stage in self.plan.stages.items():
            if name in self.stages:
                self._assess(stage, self.stages[name], python)
        return self._compare()

    def lacking_evidence(self) -> list[str]:
        """The stored stages for which `by_fingerprint` could not vouch."""
        return [name for name in self._assessed if self._needs_evidence(name)]

    def in_full(self, executor: Executor, listener: Listener) -> list[Revision]:
        """Also refuses what evidence shows to have changed. Each revision gains its `basis`."""
        revisions = self.by_fingerprint()
        for name, present in self.present.items():
            check_memos(present, name, refuse=self.consent.recompute)
            refresh(present, runs_here=not executor.is_remote)
        evidence: dict[str, Evidence] = {}
        for name in self.plan.stages:
            old = next(each.kept for each in revisions if each.plan.name == name)
            if old is None or not self._needs_evidence(name):
                continue
            found = evidence[name] = gather_evidence(
                executor,
                self.plan.stages[name],
                self.stages,
                self.present[name],
                None if self.consent.accept_code else self._assessed[name],
            )
            if change := self._refutation(name, found):
                self._refuted.setdefault(name, []).append(change)
                revisions = self._compare()
        for revision in revisions:
            self._conclude(revision, evidence.get(revision.plan.name), listener)
        if plain := [name for name, way in self.ways.items() if way == _BY_FINGERPRINT]:
            listener.note(f"Resuming {', '.join(plain)}: the code's fingerprint is unchanged.")
        return revisions

    def _compare(self) -> list[Revision]:
        return compare(self.plan, self.store, self.stages, self.consent, self._refuted)

    def _assess(self, stage: StagePlan, old: Stage, python: str) -> None:
        """Whatever is excused takes its present digest, in memory, so that `compare` passes it."""
        present, recipe = self.present[stage.name], old.recipe
        basis: Basis | None = recipe.get("basis")
        objects = {
            name: encode(value, {})
            for name, value in stage.spec.fixed.items()
            if FIXED + name in present.states and name in recipe["fixed"]
        }
        differing = changed_code(recipe["code"], present.parts) + [
            FIXED + name
            for name, value in objects.items()
            if comparable(value) != comparable(recipe["fixed"][name])
        ]
        python = basis["python"] if basis else python
        found = self._assessed[stage.name] = assess(present, basis, differing, python)
        found.is_doubted |= self.consent.recompute and bool(present.unsure)
        declared = stage.study.declaration
        if recipe["version"] < declared.version and declared.witnesses:
            found.reasons.append("an earlier version of the study computed them")
            found.witnesses = declared.witnesses
        old.recipe = recipe | {
            "code": recipe["code"] | {k: v for k, v in present.parts.items() if k in found.excused},
            "fixed": recipe["fixed"]
            | {name: value for name, value in objects.items() if FIXED + name in found.excused},
        }
        unseen = [name for name in found.changed if name not in differing]
        changes = [f"{name} has changed" for name in unseen if name.startswith(FIXED)]
        code = [name for name in unseen if not name.startswith(FIXED)]
        if code and not self.consent.accept_code:
            where = ", ".join("what it calls" if name == FUNCTION else name for name in code)
            changes.append(f"the study's code ({stage.study.reference}) has changed in: {where}")
        self._refuted[stage.name] = changes

    def _needs_evidence(self, name: str) -> bool:
        """Accepted code needs some only as a mark, against which later resumes are held."""
        if self.consent.accept_code:
            return bool(self.present[name].unsure)
        return bool(self._assessed[name].reasons)

    def _refutation(self, name: str, found: Evidence) -> str | None:
        assessed = self._assessed[name]
        if self.consent.accept_code:
            return None
        start = "the study's code, or something that it uses, has changed: "
        if found.mismatch:
            return f"{start}{found.mismatch}. They were checked because {_listed(assessed.reasons)}"
        # Where a digest does differ, the lack of evidence must not pass for a match.
        if (assessed.suspects or assessed.upgraded) and found.stored and found.is_void:
            return f"{start}{_listed(assessed.reasons)}, and {found.obstacle}"
        if assessed.suspects and self.consent.recompute and not found.is_complete:
            return f"{start}{_listed(assessed.reasons)}"
        return None

    def _conclude(self, revision: Revision, found: Evidence | None, listener: Listener) -> None:
        name, old = revision.plan.name, revision.kept
        present, accepts = self.present[name], self.consent.accept_code
        before = old.recipe.get("basis") if old and not accepts else None
        basis = present.basis(before)
        if old and accepts:
            self.ways[name] = "accepted"
            basis["accepted"] = found.marks if found else []
        elif old and found and found.stored:
            self._report(name, found, listener)
        elif old:
            self.ways[name] = _BY_FINGERPRINT
        revision.recipe["basis"] = before if before and name in self._unsettled else basis

    def _report(self, name: str, found: Evidence, listener: Listener) -> None:
        assessed = self._assessed[name]
        why = _listed(assessed.reasons)
        remedy = "If the study or what it reads has changed, run into a new store."
        if found.is_void:
            self.ways[name] = f"unchecked: {why}, and {found.obstacle}"
            _warn(
                f"Stage {name} keeps its cells, but nothing vouches for them: {why}, and "
                f"{found.obstacle}. {remedy}"
            )
            return
        matched = f"{found.cells:,} of {found.stored:,} stored cells were computed again, and match"
        if found.unsteady:
            matched += f" apart from {', '.join(found.unsteady)}, which differs in every call"
        self.ways[name] = f"evidence: {matched} ({why})"
        is_random = found.unsteady and self.present[name].findings.generators
        if not assessed.is_doubted or (found.is_complete and not is_random):
            listener.note(f"Resuming {name} on evidence, since {why}: {matched}.")
            return
        if assessed.suspects:  # The doubt returns with every run, until the user settles it.
            self._unsettled.add(name)
            remedy = (
                "Pass --recompute (recompute=True) to replace them all, or --accept-code "
                "(accept_code=True) if you know that they are right."
            )
        _warn(f"Stage {name}: {why}. {matched}, but the rest is kept unchecked. {remedy}")

    @contextlib.contextmanager
    def noting_effects(self, *, runs_here: bool) -> Iterator[None]:
        """Remember what running a study does to what it reads: that is no change by the user."""
        try:
            yield
        except (KeyboardInterrupt, StoppedEarlyError):
            self._note_effects(runs_here=runs_here)
            raise
        self._note_effects(runs_here=runs_here)

    def _note_effects(self, *, runs_here: bool) -> None:
        for name, plan in self.plan.stages.items():
            before = self.present[name]
            # Workers alter their own copies of objects, but the same files.
            if not before.findings.code or not (runs_here or before.unsure):
                continue
            stage = self.stages[name]
            now = Present(replace(plan).fingerprint, plan.spec.fixed)  # The plan keeps its own.
            stale_memos(now)
            basis = now.basis(stage.recipe["basis"], after_running=True)
            if basis != stage.recipe["basis"] and name not in self._unsettled:
                stage.recipe = stage.recipe | {"basis": basis}
                stage.commit()


def _warn(text: str) -> None:
    warnings.warn(text, SweepfarmWarning, stacklevel=2)
