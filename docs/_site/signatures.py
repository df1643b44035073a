"""A Griffe extension, which shows arguments as the source means them."""

import inspect
import itertools
import pkgutil

import griffe


class Signatures(griffe.Extension):
    def on_object(self, *, obj, **_):
        """Parameters that share an entry of a docstring share it on the page too."""
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                entries = itertools.groupby(section.value, lambda each: each.description)
                section.value = [
                    griffe.DocstringParameter(", ".join(e.name for e in group), description=text)
                    for text, group in entries
                ]
            elif section.kind is griffe.DocstringSectionKind.attributes:
                for each in section.value:
                    each.annotation = None

    def on_class(self, *, cls, **_):
        """In a model, `parameter(...)` declares a field and is not its default."""
        if cls.path.startswith("sweepfarm.models.") and "__init__" in cls.members:
            real = inspect.signature(pkgutil.resolve_name(cls.path)).parameters
            for each in cls["__init__"].parameters:
                if each.name in real and isinstance(each.default, griffe.ExprCall):
                    default = real[each.name].default
                    each.default = None if default is inspect.Parameter.empty else repr(default)
