"""Globals that a script makes anew in every process, such as `START = time.time()`."""

import ast
import functools
import linecache
import re
from collections.abc import Iterator, Mapping

_FRESH = re.compile(
    r"time(_ns)?|perf_counter|monotonic|process_time|default_timer|(utc)?now|today|uuid[14]|getpid|"
    r"gethostname|mk[ds]temp|TemporaryDirectory|NamedTemporaryFile|tqdm|set|hash|id|"
    r"empty(_like)?"
)


def _assignments(node: ast.AST) -> Iterator[tuple[list[ast.expr], ast.expr]]:
    if isinstance(node, ast.Assign):
        yield node.targets, node.value
    elif isinstance(node, ast.AnnAssign) and node.value:
        yield [node.target], node.value
    elif isinstance(node, ast.withitem) and node.optional_vars:
        yield [node.optional_vars], node.context_expr
    elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _assignments(child)


def _names(*nodes: ast.expr) -> set[str]:
    return {each.id for node in nodes for each in ast.walk(node) if isinstance(each, ast.Name)}


def _calls_fresh(value: ast.expr) -> bool:
    called = (each.func for each in ast.walk(value) if isinstance(each, ast.Call))
    return any(_FRESH.fullmatch(getattr(each, "attr", getattr(each, "id", ""))) for each in called)


@functools.lru_cache(maxsize=4096)
def _steps(source: str) -> list[tuple[set[str], set[str], bool]]:
    """For each assignment: the names that it sets and reads, and whether it makes a fresh value."""
    try:
        found = _assignments(ast.parse(source))
        return [(_names(*targets), _names(value), _calls_fresh(value)) for targets, value in found]
    except (SyntaxError, ValueError, RecursionError):
        return []


def made_afresh(namespace: Mapping[str, object]) -> set[str]:
    """The names in a module or notebook that come from a clock, a set's order or the like."""
    cells = namespace.get("_ih")  # IPython's inputs.
    if not isinstance(cells, list):
        cells = ["".join(linecache.getlines(str(namespace.get("__file__", ""))))]
    found: set[str] = set()
    for written, read, is_fresh in (step for cell in cells for step in _steps(cell)):
        found = found | written if is_fresh or read & found else found - written
    return found
