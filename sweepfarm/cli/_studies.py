"""`sweepfarm studies`."""

import inspect
from typing import Annotated

import typer

from sweepfarm._core import unknown_name
from sweepfarm.cli._app import command
from sweepfarm.cli._output import print_table


@command
def studies(
    name: Annotated[str | None, typer.Argument(help="Describe this study.")] = None,
) -> None:
    """List the built-in studies, or one's parameters and outputs."""
    from sweepfarm.studies._internal import built_in_studies, studies_by_heading

    known = built_in_studies()
    about = {key: inspect.getdoc(each.function) or "" for key, each in known.items()}
    if name is None:
        for heading, names in studies_by_heading().items():
            print(f"\n{heading}")
            rows = [[key, about[key].partition("\n")[0]] for key in names]
            print_table(["study", "what it does"], rows, left=2)
        return
    if name not in known:
        raise unknown_name("study", name, known)
    print(about[name], end="\n\n")
    rows = [
        [key, "required" if each.default is each.empty else repr(each.default)]
        for key, each in known[name].parameters.items()
        if key != "rng"
    ]
    print_table(["parameter", "default"], rows, left=2)
    print(f"\nResult version {known[name].declaration.version}.\n")
    outputs = known[name].declaration.outputs
    rows = [
        [key, ", ".join(each.dims), each.units, each.description] for key, each in outputs.items()
    ]
    print_table(["output", "along", "units", "meaning"], rows, left=4)
