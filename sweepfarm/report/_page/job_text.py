"""A store's record of its job, written back as a job file."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

_PLACEHOLDER = re.compile(r'"<(Python|[\d,]+ values|[\w.]+ [0-9a-f]{8})>"|__main__:|<locals>')


def _string(text: str) -> str:
    """JSON's escapes are all valid in TOML, which also forbids a bare DEL."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", r"\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _string(name)


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(each)}" for name, each in table.items() if each is not None]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value) if isinstance(value, int | float) else _string(str(value))


def job_text(job: Mapping[str, Any]) -> str:
    blocks = [_entries({key: job[key] for key in ("name", "description", "seed") if job.get(key)})]
    if job.get("data"):
        blocks.append(["[data]", *_entries(job["data"])])
    for name, stage in job.get("stages", {}).items():
        keys = {key: each for key, each in stage.items() if each != {}}
        if "inputs" in keys:
            given = keys["inputs"].items()
            keys["inputs"] = {key: each["from"] if len(each) == 1 else each for key, each in given}
        blocks.append([f"[stages.{_key(name)}]", *_entries(keys)])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def needs_python(text: str) -> bool:
    """Whether the job had values or functions that a file cannot hold."""
    return bool(_PLACEHOLDER.search(text))
