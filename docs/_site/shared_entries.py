"""A Griffe extension: parameters that share an entry of a docstring share it on the page too."""

import itertools

import griffe


class SharedEntries(griffe.Extension):
    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                entries = itertools.groupby(section.value, lambda each: each.description)
                section.value = [
                    griffe.DocstringParameter(
                        ", ".join(each.name for each in group), description=description
                    )
                    for description, group in entries
                ]
