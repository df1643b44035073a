"""What a fingerprint learns besides its digests, above all where it is blind."""

import copy
import functools
import types
from dataclasses import dataclass, field
from pathlib import PurePath

_MOST_TEXTS, _LONGEST_TEXT = 2_000, 1_000


@dataclass(frozen=True, eq=False)
class Memo:
    """A cache of the user's own making. Its `entries` are right while `source` is unchanged."""

    name: str
    holder: int
    entries: list[tuple[object, object]]
    source: object

    @property
    def key(self) -> tuple[str, int]:
        return self.name, self.holder

    @classmethod
    def in_function(cls, name: str, value: object, function: types.FunctionType) -> "Memo":
        """A dictionary that `function` fills, or a global that it sets on first use."""
        entries = value.items() if isinstance(value, dict) else [(name, value)]
        return cls(name, id(value), [] if value is None else list(entries), function)

    @classmethod
    def in_object(cls, part: str, owner: object) -> "Memo | None":
        """The values of an object's cached properties, if it has any."""
        rest, kind = dict(getattr(owner, "__dict__", {})), type(owner)
        names = [k for k in rest if isinstance(getattr(kind, k, None), functools.cached_property)]
        if not names:
            return None
        return cls(f"{part}.{names[0]}", id(owner), [(k, rest.pop(k)) for k in names], [kind, rest])


@dataclass(eq=False)
class Findings:
    """Whatever has a name as its key or member is by part of the fingerprint."""

    # Digests that belong to a part. They are kept apart, since the first release stored none.
    details: dict[str, str] = field(default_factory=dict)
    # Digests whose change may or may not matter.
    hints: dict[str, str] = field(default_factory=dict)
    # Why a part cannot be compared in full.
    unsure: dict[str, str] = field(default_factory=dict)
    # Parts whose digest may differ although the user changed nothing: now, in the first release,
    # and in another version of Python.
    loose: set[str] = field(default_factory=set)
    once_loose: set[str] = field(default_factory=set)
    versioned: set[str] = field(default_factory=set)
    # The digests of all bytecode, by the study or value that leads to it.
    code: dict[str, set[str]] = field(default_factory=dict)

    # The user's code mentions these `names` and `texts`, and reaches these `libraries`.
    names: set[str] = field(default_factory=set)
    texts: dict[str, None] = field(default_factory=dict)
    libraries: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)  # Of the environment, where spelt out.
    # The modules that it imports inside functions, with the names that those functions have.
    imports: dict[str, set[str]] = field(default_factory=dict)
    module_names: set[str] = field(default_factory=set)  # The parts that only name a module.
    # Namespaces in which it may look up any name.
    namespaces: dict[int, dict[str, object]] = field(default_factory=dict)
    generators: dict[int, tuple[str, object]] = field(default_factory=dict)
    # Caches and compiled functions, each after those that it calls, with their Python function.
    wrappers: dict[int, tuple[object, types.FunctionType | type]] = field(default_factory=dict)
    memos: dict[tuple[str, int], Memo] = field(default_factory=dict)
    # The owners whose details or hints have been taken.
    described: dict[tuple[int, str, bool], object] = field(default_factory=dict)

    def copy(self) -> "Findings":
        return Findings(**{name: copy.copy(each) for name, each in vars(self).items()})

    def mention(self, value: object) -> None:
        """Keep a text that may name a file, a variable or a function."""
        text = str(value) if isinstance(value, str | PurePath) else ""
        if len(self.texts) < _MOST_TEXTS and 0 < len(text) < _LONGEST_TEXT:
            self.texts[text] = None

    def mentions(self, *names: str) -> bool:
        """Whether the user's code has any of these, as a global or an attribute."""
        return any(name in self.names or f".{name}" in self.names for name in names)
