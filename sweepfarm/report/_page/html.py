"""The report: one HTML page, with no scripts and nothing to fetch."""

from __future__ import annotations

import datetime as dt
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from sweepfarm._core import InputError, SweepfarmWarning, shell_word, whole_number
from sweepfarm._version import __version__
from sweepfarm.farm import read_status
from sweepfarm.farm._internal import DONE, StageStatus, Store, open_results, read_if_small
from sweepfarm.report._page import tables
from sweepfarm.report._page.by_key import key_tables
from sweepfarm.report._page.job_text import job_text, needs_python
from sweepfarm.report._page.pictures import Picture, being_drawn, picture
from sweepfarm.report._page.tables import Table
from sweepfarm.report._plots.declared import Plot, own_plots
from sweepfarm.report._plots.defaults import missing_plots, plots_of, warn_if_unsuited
from sweepfarm.report._plots.older_fits import with_older_errors
from sweepfarm.report._view import View, stages_of
from sweepfarm.report._words import counted, label_of, shortened

_MOST_FILES = 200
_STATES = {
    "done": "Every cell is done.",
    "failed": "Finished, with failures.",
    "stopped": "Stopped before the end. The same command resumes it.",
    "dead": "The run's process has gone before the end. The same command resumes it.",
    "running": "Still running when this page was written.",
}


@dataclass(frozen=True)
class Section:
    name: str
    description: str
    axes: str
    status: StageStatus
    notes: list[str]
    older_errors: str
    cautions: list[str]
    doubted: Table
    tables: list[Table]
    pictures: list[Picture]
    messages: Table
    other_tables: list[Table]
    meanings: Table


def write_report(
    store: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    plots: Sequence[str | Plot] = (),
    processes: int = 1,
) -> Path:
    """Write a store's report: one HTML page, which opens offline.

    Parameters
    ----------
    store
        A path or URL. It is only read, and may be unfinished or in use.
    output
        The page to write; by default NAME.html in the current folder, for the store NAME.zarr.
    plots
        Plots of your own to add, made with `plot_for`, each as a function or as "module:function".
    processes
        On Linux, how many forked processes may share the drawing. A large store, or one with
        `plots`, is drawn by this process alone.

    Returns
    -------
    Path
        The page that was written.
    """
    if not isinstance(store, str | os.PathLike):
        raise InputError(
            "a report is made from a store, which holds the job and its history. Run with "
            "store=PATH, and give that path here."
        )
    opened = Store.open(store)
    name = re.split(r"[/\\]", opened.address.rstrip("/\\"))[-1].removesuffix(".zarr") or "results"
    path = Path(f"{name}.html" if output is None else output).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} does not end in .html; name the page to write, as report.html.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Make it first.")
    page = _render(opened, name, own_plots(plots), whole_number("processes", processes, least=1))
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None
    return path


def _render(store: Store, name: str, own: list[Plot], processes: int) -> str:
    status, job = read_status(store.address), store.read("job") or {}
    loaded = read_if_small(store)
    tree = open_results(store.address) if loaded is None else loaded
    stages = stages_of(tree) if tree.children else {}
    # A running job may have made a stage since its status was read.
    views = [View(key, data, stages) for key, data in stages.items() if key in status.stages]
    warn_if_unsuited(own, views)
    plots = [(view.name, draw) for view in views for draw in plots_of(view, own)]
    drawings = [partial(picture, draw, tree, stage) for stage, draw in plots]
    with being_drawn(drawings, 1 if own or loaded is None else processes) as finish:
        sections = {view.name: _section(view, status.stages[view.name], job) for view in views}
        for (stage, _), drawn in zip(plots, finish(), strict=True):
            _add_picture(sections[stage], drawn)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters |= {"short": shortened, "grouped": "{:,}".format}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    text = job_text(job)
    return environment.from_string(template).render(
        name=job.get("name") or name,
        job=job,
        status=status,
        state=_STATES.get(status.state, status.state),
        sections=list(sections.values()),
        sources=[_source(key, job) for key in job.get("data", {})],
        job_text=text,
        needs_python=needs_python(text),
        quoted_store=shell_word(store.address),
        history=_history(store.read("history") or []),
        written=dt.datetime.now(dt.UTC).strftime("%Y-%m-%d %H:%M UTC"),
        version=__version__,
        counted=counted,
    )


def _shown(value: object) -> object:
    """A page gets passed around, so URLs lose their passwords; control characters would hide."""
    if type(value) is not str:
        return value
    value = re.sub(r"(?<=://)[^/@\s:]*:[^/@\s]*@", "", value)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "\ufffd", value)


def _section(view: View, status: StageStatus, job: Mapping[str, Any]) -> Section:
    """Without its pictures."""
    spec = job.get("stages", {}).get(view.name)
    notes = list(job.get("notes", {}).get(view.name, ()))
    if spec is None:
        notes.append("This stage is from an earlier run; the latest job does not have it.")
    elif "precision" in spec:
        notes.append("Replicates that a point did not need for its precision count as pending.")
    if status.left_out:
        notes.append(f"The job leaves out {counted(status.left_out, 'cell')}, not counted here.")
    notes += missing_plots(view)
    has_results = bool(view.count(DONE))
    by_key, folded = key_tables(view) if has_results else ([], [])
    meanings = [[name, view.data[name].attrs.get("long_name", "")] for name in view.outputs]
    return Section(
        view.name,
        (spec or {}).get("description", ""),
        " × ".join(_axis(view, dim) for dim in view.axes),
        status,
        notes,
        with_older_errors(view)[1],
        _cautions(view) if has_results else [],
        tables.doubted_cells(view),
        [*tables.headline_tables(view), *by_key] if has_results else [],
        [],
        tables.messages(view),
        [*folded, *tables.other_tables(view)] if has_results else [],
        Table(["output", "meaning"], [row for row in meanings if row[1]], frozenset({0, 1})),
    )


def _add_picture(section: Section, drawn: Picture | Exception) -> None:
    if isinstance(drawn, Picture):
        section.pictures.append(drawn)
    else:  # The tables and the failures are still worth having.
        section.notes.append(f"A plot could not be drawn: {type(drawn).__name__}: {drawn}")
        warnings.warn(f"stage {section.name}: {section.notes[-1]}", SweepfarmWarning, stacklevel=2)


def _cautions(view: View) -> list[str]:
    """The doubts of the earlier stages that it reads or summarises."""
    said = {each.title: each.doubts_in_words() for each in view.upstream.values()}
    return [f"This stage draws on {title}. {words}" for title, words in said.items() if words]


def _axis(view: View, dim: str) -> str:
    values = view.data[dim].values
    if values.dtype.kind == "M" and len(values) > 1:
        return f"{dim} ({len(values):,}: {label_of(values.min())} to {label_of(values.max())})"
    return f"{dim} ({len(values):,})"


def _source(name: str, job: Mapping[str, Any]) -> dict[str, object]:
    entry, details = job["data"][name], job.get("details", {}).get(name, {})
    kinds = set(entry) if isinstance(entry, Mapping) else set()
    dropped, files = details.get("dropped") or {}, details.get("files") or []
    total = details.get("kept", 0) + sum(dropped.values())
    reasons = [[why, f"{count:,}", f"{count / total:.1%}"] for why, count in dropped.items()]
    warned = details.get("warnings") or []
    notes = [each for each in job.get("notes", {}).get(name, []) if each not in warned]
    accounts = [
        [
            each["file"],
            ", ".join(f"{field}: {column}" for field, column in each["columns"].items()),
            " to ".join(dict.fromkeys(filter(None, (each["first"], each["last"])))),
            f"{each['rows']:,}",
            f"{each['kept']:,}",
        ]
        for each in files[:_MOST_FILES]
    ]
    return {
        "name": name,
        "is_simulated": any(kind.startswith("simulated_") for kind in kinds)
        and not kinds & {"quotes", "prices"},
        "is_from_python": not kinds,
        "rows": total,
        "kept": details.get("kept"),
        "file_count": len(files),
        "dropped": Table(["dropped because", "rows", "share"], reasons),
        "warnings": warned,
        "notes": [each for each in notes if not (dropped and each.startswith("kept "))],
        "files": Table(
            ["file", "columns", "dates", "rows", "read"],
            accounts,
            frozenset({0, 1, 2}),
            f"The first {_MOST_FILES} files." * (len(files) > _MOST_FILES),
        ),
    }


def _history(runs: list[dict[str, Any]]) -> Table:
    rows = [
        [
            run["started"].replace("T", " ").replace("+00:00", " UTC"),
            " ".join(f"--{key.replace('_', '-')}" for key, each in run.items() if each is True),
            ", ".join([run["processor"], *map(" ".join, run["versions"].items())]),
        ]
        for run in runs[-20:]
    ]
    caption = f"The last {len(rows)} of {len(runs):,} runs." * (len(rows) < len(runs))
    return Table(["started", "flags", "versions"], rows, frozenset({0, 1, 2}), caption)
