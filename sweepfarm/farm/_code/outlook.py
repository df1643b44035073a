"""What a study reads that does not travel with it, and so may be otherwise on a worker.

That is the environment, and the state of a module that it imports inside a function.
"""

import contextlib
import os
from dataclasses import dataclass
from functools import cached_property

from sweepfarm.farm._code.findings import Findings
from sweepfarm.farm._code.fingerprint import Fingerprint, digest
from sweepfarm.farm._code.surroundings import variable_digests


def _look(imports: dict[str, set[str]], variables: set[str]) -> dict[str, str]:
    found = Fingerprint()
    for module, names in sorted(imports.items()):
        with contextlib.suppress(Exception):  # The study's own import fails next, in its cell.
            found.imported_inside(module, sorted(names))
    findings = found.findings
    steady = found.parts.keys() - findings.loose - findings.once_loose
    seen = {name: digest(found.parts[name] + findings.details.get(name, "")) for name in steady}
    return seen | variable_digests(variables)


@dataclass(frozen=True)
class Outlook:
    """The modules and variables that a study names, as the driver has `seen` them."""

    imports: dict[str, set[str]]
    variables: set[str]
    seen: dict[str, str]

    @classmethod
    def of(cls, findings: Findings) -> "Outlook":
        # A variable that only workers have, such as a queue's, is meant to be theirs.
        variables = findings.variables & os.environ.keys()
        return cls(findings.imports, variables, _look(findings.imports, variables))

    @cached_property
    def differences(self) -> list[str]:
        """What this process has otherwise. It looks once, before a study can alter anything."""
        here = _look(self.imports, self.variables)
        return sorted(name for name, state in self.seen.items() if here.get(name, state) != state)
