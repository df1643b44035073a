"""Write docs/studies.md from the built-in studies' declarations and the shipped jobs."""

import inspect
from pathlib import Path

from sweepfarm.farm._planning.job import read_toml
from sweepfarm.studies._library import shipped_jobs, studies_by_heading

PAGE = Path(__file__).with_name("studies.md")
HEAD = """# Studies and shipped jobs

Generated from their declarations by `make docs`. `sweepfarm studies NAME` prints the same, and
`sweepfarm jobs NAME` prints a job to copy.
"""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in row)} |" for row in lines)


def section(name, study):
    parameters = ", ".join(
        f"`{key}`" if each.default is each.empty else f"`{key}={each.default!r}`"
        for key, each in study.parameters.items()
        if key != "rng"
    )
    outputs = [
        [f"`{key}`", ", ".join(each.dims), each.description + f" ({each.units})" * bool(each.units)]
        for key, each in study.declaration.outputs.items()
    ]
    about = inspect.getdoc(study.function)
    parts = [
        f"### {name}",
        about,
        f"Parameters: {parameters or 'none'}. Result version {study.declaration.version}.",
    ]
    return "\n\n".join([*parts, table(["Output", "Along", "Meaning"], outputs)])


def page():
    jobs = [[f"`{name}`", read_toml(path)["description"]] for name, path in shipped_jobs().items()]
    sections = []
    for heading, studies in studies_by_heading().items():
        sections += [f"## {heading}", *(section(name, study) for name, study in studies.items())]
    return "\n\n".join([HEAD.strip(), table(["Job", "What it does"], jobs), *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
