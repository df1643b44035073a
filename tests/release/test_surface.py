"""A program written against any release keeps working: the surface may only grow."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))

# A default that a later release corrected, with the reason.
CORRECTED: dict[str, str] = {}


def constant(text):
    return "nan" if text == "NaN" else float(text)


def broken_calls(old, new):
    """What a call that worked with the `old` arguments would now trip over."""

    def positional(arguments):
        return [name for name, each in arguments.items() if each["by"] in ("position", "either")]

    if positional(new)[: len(positional(old))] != positional(old):
        yield f"takes {positional(new)} by position, not {positional(old)}"
    for name, each in old.items():
        if each["by"] in ("*", "**"):
            if not any(other["by"] == each["by"] for other in new.values()):
                yield f"lost {each['by']}{name}"
        elif name not in new:
            yield f"lost {name}"
        elif new[name]["by"] not in (each["by"], "either"):
            yield f"takes {name} only by {new[name]['by']}"
        elif "default" in each and new[name].get("default", ...) != each["default"]:
            yield f"changed the default of {name}"
    for name, each in new.items():
        if name not in old and "default" not in each and each["by"] not in ("*", "**"):
            yield f"requires {name}"


def breaks(old, new, path=""):
    for key, before in old.items():
        if key not in new:
            yield f"{path}{key} is gone"
        elif key == "arguments":
            yield from (f"{path}{each}" for each in broken_calls(before, new[key]))
        elif isinstance(before, dict):
            yield from breaks(before, new[key], f"{path}{key}: ")
        elif before != new[key] and (key, before) != ("units", ""):  # Units may be added.
            yield f"{path}{key} was {before!r}, and is {new[key]!r}"


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_was_released_is_still_offered(release, today):
    released = json.loads(release.read_text(encoding="utf-8"), parse_constant=constant)
    assert len(released) > 150
    assert set(breaks(released, today)) == set(CORRECTED)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ({"a": {"by": "either"}, "b": {"by": "either", "default": 1}}, []),
        ({"a": {"by": "either"}, "b": {"by": "keyword", "default": 2}}, ["default of b"]),
        ({"a": {"by": "either"}}, ["lost b"]),
        ({"b": {"by": "either", "default": 1}, "a": {"by": "either"}}, ["by position"]),
        (
            {"a": {"by": "either"}, "b": {"by": "keyword", "default": 1}, "c": {"by": "keyword"}},
            ["requires c"],
        ),
    ],
)
def test_the_comparison_tells_growth_from_a_break(new, expected):
    old = {"a": {"by": "either"}, "b": {"by": "keyword", "default": 1}}
    found = list(breaks({"f": {"arguments": old}}, {"f": {"arguments": new}}))
    assert len(found) == len(expected)
    assert all(words in text for words, text in zip(expected, found, strict=True))
