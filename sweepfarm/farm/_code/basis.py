"""How far a stored stage's fingerprint vouches for today's study, and what needs evidence.

A stage's recipe has its `basis`: for each part of the fingerprint, and for each hint, the digests
that are known to give the stored cells. There are several where the study alters what it reads.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypedDict

from sweepfarm.farm._code.fingerprint import RESULTS, Fingerprint, digest
from sweepfarm.farm._code.fixed_values import canonical, is_plain, spelling
from sweepfarm.farm._code.process_state import GENERATORS, global_generator_name
from sweepfarm.farm._code.surroundings import LIBRARY, look_around

FIXED = "fixed value "
_REMEMBERED = 6


class Basis(TypedDict):
    """`volatile` names those that running the study has altered.

    `accepted` has some stored cells, by position, with digests of the outputs that they had under
    code that the user accepted.
    """

    python: str
    code: dict[str, str]
    parts: dict[str, list[str]]
    hints: dict[str, list[str]]
    volatile: list[str]
    accepted: list[tuple[list[int], dict[str, str]]]


def python_series(version: str | None = None) -> str:
    return ".".join(version.split(".")[:2] if version else map(str, sys.version_info[:2]))


class Present:
    """A study as it is now, with its fixed values and its surroundings."""

    def __init__(self, fingerprint: Fingerprint, fixed: Mapping[str, object]) -> None:
        self.parts = dict(fingerprint.parts)
        self.fixed_generators: set[str] = set()
        whole = Fingerprint()
        whole.parts, whole.findings = dict(self.parts), fingerprint.findings.copy()
        for name, value in fixed.items():
            leaves: list[object] = []
            whole_value = canonical(value, leaves)
            for leaf in leaves:
                whole.findings.mention(leaf)
                if isinstance(leaf, GENERATORS) and not global_generator_name(leaf):
                    self.fixed_generators.add(name)
            if not all(map(is_plain, leaves)):
                whole.add_apart(FIXED + name, whole_value)
        self.findings = findings = whole.findings
        seen, unsure = look_around(findings)
        self.hints = findings.hints | seen
        for name, value in fixed.items() if fingerprint.findings.code else ():
            self.hints[f"the spelling of {FIXED}{name}"] = digest(repr(spelling(value)))
        self.unsure = [*findings.unsure.values(), *unsure]
        self.code = {root: digest(repr(sorted(each))) for root, each in findings.code.items()}
        self.states = {
            name: digest(text + findings.details.get(name, ""))
            for name, text in whole.parts.items()
        }

    @property
    def digest(self) -> str:
        return digest(repr((self.states, self.hints)))

    def basis(self, before: Basis | None = None, *, after_running: bool = False) -> Basis:
        """A basis with this state, and with those `before` if they give the same cells."""
        if before is None:
            before = Basis(python="", code={}, parts={}, hints={}, volatile=[], accepted=[])
        volatile = set(before["volatile"])
        if after_running:
            volatile.update(_unknown(before["parts"], self.states))
            volatile.update(_unknown(before["hints"], self.hints))

        def joined(old: dict[str, list[str]], new: dict[str, str]) -> dict[str, list[str]]:
            found = dict(old)
            for name, state in new.items():
                if state not in (known := old.get(name, []) if name in volatile else []):
                    # The first is what a fresh process has.
                    found[name] = [*known[:1], *known[1:][-_REMEMBERED:], state]
            return found

        return Basis(
            python=python_series(),
            code=before["code"] | ({} if after_running else self.code),
            parts=joined(before["parts"], self.states),
            hints=joined(before["hints"], self.hints),
            volatile=sorted(volatile),
            accepted=before["accepted"],
        )


def _unknown(known: Mapping[str, list[str]], states: Mapping[str, str]) -> list[str]:
    return [name for name, state in states.items() if state not in known.get(name, [state])]


@dataclass
class Assessment:
    """Parts that have plainly `changed`, and those whose other digests are `excused`.

    Evidence is needed for any of the `reasons`. `suspects` are things that do differ, although
    that may not matter. It must be thorough if the stage `is_doubted`, for them or by the user.
    If there are `witnesses`, only those outputs are compared.
    """

    changed: list[str] = field(default_factory=list)
    excused: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    upgraded: bool = False
    is_doubted: bool = False
    witnesses: tuple[str, ...] = ()


def assess(present: Present, basis: Basis | None, differing: list[str], python: str) -> Assessment:
    """`differing` are the parts that the recipe, written by `python`, has otherwise.

    A stage of the first release has no `basis`.
    """
    findings, found = present.findings, Assessment(reasons=list(present.unsure))
    other_python = python != python_series()
    loose, unknown = set(findings.loose), differing
    if basis is None:
        found.reasons += [f"the store holds only some of {name}" for name in findings.details]
        found.reasons += [f"the store has no record of {name}" for name in findings.variables]
    else:
        loose.update(basis["volatile"])
        unknown = _unknown(basis["parts"], present.states)
        unknown += [name for name in differing if len(basis["parts"].get(name, ())) < 2]
        found.excused = [name for name in differing if name not in unknown]
        if not other_python:
            for name in _unknown(basis["hints"], present.hints):
                if name.startswith(LIBRARY):
                    found.reasons.append(f"{name} has been installed again")
                else:
                    found.suspects.append(name)
    for name in dict.fromkeys(unknown):
        if name == RESULTS:
            found.reasons.append("it calls sweepfarm, some of whose results have been corrected")
            found.upgraded = True
        elif other_python and name in findings.versioned:
            found.reasons.append(f"Python went from {python} to {python_series()}")
            found.upgraded = True
        elif basis is None and name in findings.once_loose:
            found.reasons.append(f"an earlier sweepfarm described {name} otherwise")
            found.upgraded = True
        elif name in loose:
            found.suspects.append(name)
        else:
            found.changed.append(name)
            continue
        found.excused.append(name)
    if basis is not None and not other_python and not found.changed:
        # State may be excused, but never the code that lies in the same part.
        code = {root: [text] for root, text in basis["code"].items()}
        found.changed = _unknown(code, present.code)
    found.suspects = list(dict.fromkeys(found.suspects))
    found.is_doubted = bool(found.suspects)
    found.reasons = [
        *(f"{name} is not as it was" for name in found.suspects),
        *dict.fromkeys(found.reasons),
    ]
    return found
