"""A store's record of its job, written back as a job file."""

import re
from collections.abc import Mapping

import tomli_w

_PLACEHOLDER = re.compile(r'"<(Python|[\d,]+ values|[\w.]+ [0-9a-f]{8})>"|__main__:|<locals>')
_EMPTY_TABLE = re.compile(r"\n\[stages\.[\w-]+\.(fixed|over)]\n(?=\n|\Z)")


def _without_nulls(value: object) -> object:
    """TOML has none. A key without a value is left out, and a list's item is marked."""
    if isinstance(value, Mapping):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    if isinstance(value, list):
        return ["<Python>" if each is None else _without_nulls(each) for each in value]
    return value


def job_text(job: Mapping[str, object]) -> str:
    keys = ("name", "description", "seed", "data", "stages")
    text = tomli_w.dumps({key: _without_nulls(job[key]) for key in keys if job.get(key)})
    return _EMPTY_TABLE.sub("", text)


def needs_python(text: str) -> bool:
    """Whether the job had values or functions that a file cannot hold."""
    return bool(_PLACEHOLDER.search(text))
