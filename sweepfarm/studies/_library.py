"""Finding the built-in studies and the shipped jobs."""

from __future__ import annotations

import functools
import importlib
import os
import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING

from sweepfarm._core import unknown_name
from sweepfarm.farm._internal import Study

if TYPE_CHECKING:
    from sweepfarm.farm._internal import Library

_PACKAGE = Path(__file__).parents[1]


@functools.cache
def built_in_studies() -> dict[str, Study]:
    """Every function in this package that `study` gave a name."""
    found = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        for member in vars(importlib.import_module(module.name)).values():
            if name := getattr(getattr(member, "declaration", None), "name", None):
                found[name] = Study(name, member)
    return dict(sorted(found.items()))


def studies_by_heading() -> dict[str, dict[str, Study]]:
    """The tools first, and apart from them the studies that only reproduce a paper."""
    tools: dict[str, Study] = {}
    papers: dict[str, Study] = {}
    for name, each in built_in_studies().items():
        is_paper = each.function.__module__.startswith(f"{__package__}._papers.")
        (papers if is_paper else tools)[name] = each
    return {"Studies": tools, "Reproductions of the papers": papers}


def library() -> Library:
    from sweepfarm.farm._internal import Library
    from sweepfarm.studies._sources.kinds import SOURCES

    return Library(built_in_studies(), SOURCES)


def shipped_jobs() -> dict[str, Path]:
    """They are inside an installed package, and beside the package in a checkout."""
    folder = _PACKAGE / "jobs" if (_PACKAGE / "jobs").is_dir() else _PACKAGE.parent / "jobs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_job(job: str | os.PathLike[str]) -> Path:
    """A job file's path, or a shipped job's bare name."""
    path = Path(job)
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path
    if path.name not in (jobs := shipped_jobs()):
        raise unknown_name("job file or shipped job", path.name, jobs)
    return jobs[path.name]
