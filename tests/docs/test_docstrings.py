"""Everything public describes its arguments, fields and result in NumPy's style. Examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

from docs._site.reference import own_members, public_bases, public_objects


def everything_public():
    """Functions, classes, methods and properties: each one's name, itself, and what it extends."""
    for name, each in public_objects().items():
        bases = list(public_bases(each).values()) if inspect.isclass(each) else []
        yield name, each, bases
        for key, member in own_members(each).items() if inspect.isclass(each) else ():
            overridden = [inspect.getattr_static(base, key, None) for base in bases]
            yield f"{name}.{key}", member, overridden


PUBLIC = list(everything_public())
EXAMPLES = {each.__doc__: name for name, each, _ in PUBLIC if ">>>" in (each.__doc__ or "")}


def entries(each, *sections):
    """The names that these sections of a docstring describe."""
    parts = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(each) or "", flags=re.M)
    text = "".join(
        body for title, body in zip(parts[1::2], parts[2::2], strict=True) if title in sections
    )
    heads = re.findall(r"^(\S.*)\n    \S", text, flags=re.M)
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def arguments(each):
    each = getattr(each, "__func__", each)
    if dataclasses.is_dataclass(each):
        names = {field.name for field in dataclasses.fields(each)}
    elif inspect.isclass(each):
        names = arguments(vars(each).get("__init__"))
    else:
        names = set(inspect.signature(each).parameters) if inspect.isfunction(each) else set()
    return {name for name in names - {"self", "cls"} if not name.startswith("_")}


def faults(each, bases=()):
    """What a docstring lacks. What the `bases` of a class or of a method describe need not be."""
    text = each.__doc__ or ""
    if not text or text.startswith(f"{getattr(each, '__name__', None)}("):
        return ["has no docstring"]  # A dataclass makes one of its signature.
    wanted = arguments(each).difference(*map(arguments, bases))
    described = entries(each, "Parameters", "Attributes")
    # A method may do with a sentence that says what it gives, and names its arguments.
    if is_method := "." in getattr(each, "__qualname__", "").rpartition("<locals>.")[2]:
        described |= set(re.findall(r"`(\w+)`", text))
    found = [f"does not describe `{name}`" for name in sorted(wanted - described)]
    found += [f"has no `{name}`" for name in sorted(entries(each, "Parameters") - arguments(each))]
    lacks_result = inspect.isfunction(each) and not is_method and not entries(each, "Returns")
    return found + ["has no section Returns"] * lacks_result


def test_everything_public_is_described():
    found = [f"{name} {fault}" for name, each, bases in PUBLIC for fault in faults(each, bases)]
    assert not found, "\n".join(found)


def test_a_docstring_that_has_fallen_behind_is_noticed():
    def price(strike, tau) -> float:
        """A price at `tau`.

        Parameters
        ----------
        strike, expiry
            The contract.
        """

    assert faults(price) == ["does not describe `tau`", "has no `expiry`", "has no section Returns"]


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.get)
def test_an_example_prints_what_it_shows(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, "", None, 0)
    report = []
    assert not doctest.DocTestRunner().run(example, out=report.append).failed, "".join(report)
