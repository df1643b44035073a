"""The errors and warnings that every layer shares."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy."""


class RunStoppedError(RuntimeError):
    """A run could not go on. Finished cells are kept, and the same call resumes it."""


class SweepfarmWarning(UserWarning):
    """A result was produced, but the user should know something about it."""


def unknown_name(what: str, name: object, valid: Iterable[str]) -> InputError:
    """Build the error for a name outside `valid`, with the nearest valid one."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = f" Valid: {', '.join(names)}." if names else " There is none to choose from."
    return InputError(f"unknown {what} {name!r}.{hint}{choices}")
