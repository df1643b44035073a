"""What a function's bytecode shows: its imports, and how it uses the names around it."""

import bisect
import dis
import importlib.util
import itertools
import re
import types
from collections import deque
from collections.abc import Iterator, Mapping

Steps = list[dis.Instruction]

_IGNORED_OPERATIONS = {"NOP", "PRECALL", "PUSH_NULL", "RESUME", "EXTENDED_ARG"}
_WRITERS = {"append", "extend", "add", "update", "clear", "insert"}
_MUTATORS = _WRITERS | {"setdefault", "pop"}
_LOADS, _STORES = ("LOAD_GLOBAL", "LOAD_DEREF"), ("STORE_GLOBAL", "STORE_DEREF")
_ATTRIBUTES = ("LOAD_METHOD", "LOAD_ATTR")
_WRITING = re.compile(r"[wax][bt]?|O_WRONLY|O_APPEND|O_CREAT")
_AFTER_A_WHOLE_NAME = ("BINARY_SUBSCR", "CALL", "LOAD_CONST")  # Else it may be only a prefix.
_LOOK_UPS = {"eval", "exec", "globals", ".modules", ".__subclasses__", ".__doc__"}
# These take their caller's names with no "@", and so does a formula of statsmodels.
_EVALUATORS = [("pd", "eval"), ("pandas", "eval"), ("ne", "evaluate"), ("numexpr", "evaluate")]
_FORMULA = re.compile(r"[\w.()]+ ?~ ?[\w(]")
_LONGEST_CALL = 30  # Instructions between `open` and its mode.


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def imported_names(code: types.CodeType, package: str = "") -> Iterator[str]:
    """Whatever the code's import statements may refer to, including names that are no modules."""
    for each in nested_code(code):
        if dis.opmap["IMPORT_NAME"] not in each.co_code[::2]:  # Disassembling is slow.
            continue
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname != "IMPORT_NAME":
                continue
            try:
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
            except ImportError:
                continue
            yield name
            yield from (f"{name}.{member}" for member in members.argval or ())


def instructions(code: types.CodeType) -> Steps:
    return [step for step in dis.get_instructions(code) if step.opname not in _IGNORED_OPERATIONS]


def outline(code: types.CodeType, steps: Steps) -> list[object]:
    """Arguments and operations, without offsets or nested code. It enters stored digests."""
    offsets = [step.offset for step in steps]
    operations = []
    for step in steps:
        argument = step.argval
        if step.opcode in dis.hasjrel:
            argument = bisect.bisect_left(offsets, argument)
        elif isinstance(argument, types.CodeType):
            argument = None
        # Which of the two a call compiles to depends on how a notebook's cells are cut.
        operations.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], operations]


def constants(steps: Steps) -> Iterator[object]:
    for value in (step.argval for step in steps if step.opname == "LOAD_CONST"):
        yield from value if isinstance(value, tuple) else [value]


def closure(function: types.FunctionType) -> dict[str, object]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


def ignores_parameter(function: object, name: str) -> bool:
    """Whether a plain function never reads this parameter, or first overwrites it."""
    if not isinstance(function, types.FunctionType) or "locals" in function.__code__.co_names:
        return False
    code = function.__code__
    if name not in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
        return False
    uses = (
        step.opname
        for step in instructions(code)
        if ("FAST" in step.opname or step.opname.endswith(("DEREF", "CLOSURE")))
        and name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
    )
    return "LOAD" not in next(uses, "")


def _augments_item(step: dis.Instruction) -> bool:
    """The third step of `name[key] += ...`."""
    return step.opname == "COPY" and step.arg == 2


def scratch_names(steps: Steps, outer: Mapping[str, object]) -> set[str]:
    """Outer names that the code itself writes to."""
    names = {step.argval for step in steps if step.opname in _STORES}
    for load, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if load.opname not in _LOADS:
            continue
        is_written = (
            (second.opname in _ATTRIBUTES and second.argval in _MUTATORS)
            or third.opname == "STORE_SUBSCR"
            or _augments_item(third)
        )
        # On other objects, such as a DataFrame, `add` and its like need not write.
        if is_written and isinstance(outer.get(load.argval), list | dict | set | deque):
            names.add(load.argval)
    return names


def _line(step: dis.Instruction) -> int | None:
    return step.positions.lineno if step.positions else None


def _uses(name: str, steps: Steps) -> list[tuple[dis.Instruction, ...]]:
    """Around each load of an outer name: the step before it, and the two after."""
    return [
        (before, second, third)
        for before, load, second, third in zip(
            [steps[-1], *steps], steps, steps[1:], [*steps[2:], steps[-1]], strict=False
        )
        if load.opname in _LOADS and load.argval == name
    ]


def is_read_back(name: str, steps: Steps, value: object) -> bool:
    """Whether code that writes to `name` also uses what it holds. Logs and counters do not."""
    uses = _uses(name, steps)
    stores = {_line(step) for step in steps if step.opname in _STORES and step.argval == name}
    if type(value) is int and any(_line(second) in stores for _, second, _ in uses):
        return False
    stores |= {_line(third) for _, _, third in uses if third.opname == "STORE_SUBSCR"}
    counted = {(key.opname, key.argrepr) for _, key, third in uses if _augments_item(third)}
    return not all(
        (second.opname in _ATTRIBUTES and second.argval in _WRITERS)
        or _line(second) in stores
        or (second.opname, second.argrepr) in counted
        or (before.opname == "LOAD_GLOBAL" and before.argval == "len")
        for before, second, _ in uses
    )


def is_filled_on_demand(name: str, steps: Steps, value: object) -> bool:
    """Whether the code asks if `name` has something yet, as code that keeps a cache does."""
    uses = _uses(name, steps)
    if any(step.opname in _STORES and step.argval == name for step in steps):
        return any(second.opname.endswith("_NONE") for _, second, _ in uses)
    # Settings are asked for by a key that is spelt out.
    asks = any(
        (second.opname == "CONTAINS_OP" and before.opname != "LOAD_CONST")
        or (second.argval in ("get", "setdefault") and third.opname != "LOAD_CONST")
        for before, second, third in uses
    )
    return isinstance(value, dict) and (asks or any(step.argval == "KeyError" for step in steps))


def is_passed_on(name: str, steps: Steps) -> bool:
    """Whether the code uses `name` otherwise than as `name.member`."""
    return any(
        load.opname in _LOADS and load.argval == name and after.opname not in _ATTRIBUTES
        for load, after in itertools.pairwise(steps)
    )


def names_in_use(steps: Steps) -> set[str]:
    """Globals as "name", and attributes and imports as ".name". `open` counts only for reading."""
    found = set()
    for index, step in enumerate(steps):
        is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        if not is_global and step.opname not in (*_ATTRIBUTES, "IMPORT_FROM", "IMPORT_NAME"):
            continue
        if step.argval != "open" or not _opens_to_write(steps[index + 1 : index + _LONGEST_CALL]):
            found.add(step.argval if is_global else f".{step.argval}")
    return found


def _span(step: dis.Instruction) -> tuple[tuple[int, int], tuple[int, int]]:
    at = step.positions or dis.Positions()
    return (at.lineno or 0, at.col_offset or 0), (at.end_lineno or 0, at.end_col_offset or 0)


def _only_decides_to_raise(following: Steps) -> bool:
    """Whether these steps go on as `if ...: raise ...`, with no other statement in the branch."""
    end = None
    for before, step in itertools.pairwise(following):
        if step.offset == end:
            return before.opname == "RAISE_VARARGS"
        if step.opname.startswith(("STORE", "DELETE", "RETURN", "YIELD", "POP_TOP", "JUMP")):
            break
        if end is None and step.opname.startswith("POP_JUMP"):
            end = step.argval
    return False


def environment_variables(steps: Steps) -> set[str] | None:
    """Those that the code reads, or None unless it spells out each name.

    One that only says how long to `sleep`, or whether to raise, alters no finished cell.
    """
    sleeps = {_span(step)[0] for step in steps if step.argval == "sleep"}
    pauses = [_span(step) for step in steps if step.opname == "CALL" and _span(step)[0] in sleeps]
    catches = any(step.opname == "CHECK_EXC_MATCH" for step in steps)
    found = set()
    for step, second, third in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        if step.opname in _ATTRIBUTES and step.argval in ("environ", "getenv"):
            name = third if second.opname in _ATTRIBUTES and second.argval == "get" else second
            after = steps[steps.index(name) + 1 :]
            is_whole = any(each.opname.startswith(_AFTER_A_WHOLE_NAME) for each in after[:1])
            if name.opname != "LOAD_CONST" or not isinstance(name.argval, str) or not is_whole:
                return None
            is_pause = any(start < _span(name)[0] < end for start, end in pauses)
            if not is_pause and (catches or not _only_decides_to_raise(after)):
                found.add(name.argval)
    return found


def looks_up_names(names: set[str], steps: Steps) -> bool:
    """Whether code with these names in use may reach any global, as pandas' "@name" does."""
    texts = [each for each in constants(steps) if isinstance(each, str)]
    has_at = any("@" in each for each in texts)
    return (
        not names.isdisjoint(_LOOK_UPS)
        or (has_at and not names.isdisjoint({".query", ".eval"}))
        or any(map(_FORMULA.match, texts))
        or any((a.argval, b.argval) in _EVALUATORS for a, b in itertools.pairwise(steps))
    )


def _opens_to_write(following: Steps) -> bool:
    for step in following:
        if step.argval == "open" or step.opname.startswith(("STORE", "BEFORE_WITH", "RETURN")):
            break
        is_mode = step.opname in ("LOAD_CONST", "LOAD_ATTR") and isinstance(step.argval, str)
        if is_mode and _WRITING.fullmatch(step.argval):
            return True
    return False
