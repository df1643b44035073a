"""Job files: their keys, and one clear message for a mistake."""

import codecs
import contextlib
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, ValidationError
from pydantic_core import ErrorDetails

from sweepfarm._core import InputError, reference_to, unknown_name

CASE = "case"


def _not_a_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a whole number")
    return value


Count = Annotated[int, BeforeValidator(_not_a_boolean), Field(ge=1)]


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class InputSpec(_Keys):
    """Where one of a study's inputs comes from, and how much of it a cell sees."""

    source: str = Field(alias="from")
    by: str | None = None
    window: Count | Literal["all"] | None = None
    rows: Count | None = None
    lag: int = Field(default=0, ge=0)
    every: Count = 1
    whole: bool = False
    across: list[str] = []


class Precision(_Keys):
    """Replicates are added until the mean of `output` has this standard error, or up to `max`."""

    output: str
    standard_error: float = Field(gt=0)
    max: Count
    min: int = Field(default=32, ge=2)


def _input_shorthand(value: object) -> object:
    return {"from": value} if isinstance(value, str) else value


def _cases_shorthand(value: object) -> object:
    if isinstance(value, list | tuple) and not value:
        raise ValueError("should have at least one case")
    is_rows = isinstance(value, list | tuple) and all(isinstance(row, Mapping) for row in value)
    return {CASE: {"cases": value}} if is_rows or isinstance(value, pd.DataFrame) else value


def _by_name(value: object) -> object:
    return reference_to(value) if callable(value) else value


class StageSpec(_Keys):
    study: str | Callable[..., object]
    description: str = ""
    inputs: dict[str, Annotated[InputSpec, BeforeValidator(_input_shorthand)]] = {}
    fixed: dict[str, object] = {}
    over: Annotated[dict[str, object], BeforeValidator(_cases_shorthand)] = {}
    where: Annotated[str | Callable[..., object] | None, PlainSerializer(_by_name)] = None
    replicates: Count | None = None
    precision: Precision | None = None
    common: list[str] = []
    timeout: float | None = Field(default=None, gt=0)

    @property
    def most_replicates(self) -> int:
        return self.precision.max if self.precision else self.replicates or 0


class JobSpec(_Keys):
    name: str = ""
    description: str = ""
    seed: int = Field(default=0, ge=0)
    data: dict[str, object] = {}
    stages: dict[str, StageSpec] = Field(min_length=1)


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put the job's key in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error.__cause__


def read_toml(path: Path) -> dict[str, Any]:
    """Read TOML as editors save it: with a byte-order mark, in UTF-16, with any line ending."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as TOML, in UTF-8.") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        remedy = ""
        if "\\" in line:
            remedy = " Write a Windows path with forward slashes, or in 'single quotes'."
        elif re.search("[“”‘’]", line):
            remedy = " Replace the curly quotes with straight ones."
        raise InputError(f"{path} is not valid TOML: {error}.{remedy}") from None


def parse_setting(setting: str) -> tuple[str, object]:
    """KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting}: write KEY=VALUE, such as stages.fit.fixed.loss=price.")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError as error:
        if text.lstrip().startswith(("[", "{")):
            raise InputError(
                f"--set {setting}: the value is not valid TOML ({error}). Quote the strings in it."
            ) from None
        return key.strip(), text


def _with_setting(table: object, path: list[str], value: object) -> dict[str, object]:
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} is not a table, so it has no key {path[0]!r}.")
    key, *rest = path
    return {**table, key: _with_setting(table.get(key, {}), rest, value) if rest else value}


def _with_settings(job: Mapping[str, Any], settings: Mapping[str, object]) -> Mapping[str, object]:
    for key, value in settings.items():
        path = key.split(".")
        stages = job.get("stages", {})
        with at_key(key):
            if path[0] == "stages" and len(path) > 2 and path[1] not in stages:
                raise unknown_name("stage", path[1], stages)
            job = _with_setting(job, path, value)
    return job


def first_error(failure: ValidationError) -> tuple[ErrorDetails, str]:
    """The error to report, and its reason as words to follow a key's name."""
    # A misspelt key also makes the right one missing, and the spelling is the better message.
    error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
    return error, re.sub(r"^(Input|Value error,) ", "", error["msg"])


def _explain(failure: ValidationError) -> InputError:
    error, reason = first_error(failure)
    # Pydantic adds the name of the alternative that it tried to the location.
    alternative = re.compile(r"str|callable|constrained-int|(function-|literal\[).*")
    path = [str(part) for part in error["loc"] if not alternative.fullmatch(str(part))]
    key = ".".join(path)
    if error["type"] == "extra_forbidden":
        tables: dict[int, type[_Keys]] = {1: JobSpec, 3: StageSpec, 4: Precision, 5: InputSpec}
        fields = tables[len(error["loc"])].model_fields
        valid = [field.alias or name for name, field in fields.items()]
        return InputError(f"{key}: {unknown_name('key', error['loc'][-1], valid)}")
    if key == "stages":
        return InputError("stages: a job needs a stage, such as [stages.fit] with study = '...'.")
    if error["type"] == "missing":
        return InputError(f"{key}: this key is required; add it.")
    if path[-1:] == ["over"] and error["type"] == "dict_type":
        reason = "should be a table of axes, a list of tables, or a DataFrame"
    reason = re.sub(r"a valid dictionary.*", "a table", reason)
    return InputError(f"{key}: {reason}, but it is {error['input']!r}.")


def load_job(
    job: str | os.PathLike[str] | Mapping[str, object], settings: Mapping[str, object] | None = None
) -> tuple[JobSpec, Path]:
    """The job, from a file or a dictionary, and the folder that its paths are relative to."""
    if isinstance(job, Mapping):
        content, folder = job, Path.cwd()
    else:
        path = Path(job).expanduser()
        content, folder = {"name": path.stem} | read_toml(path), path.resolve().parent
    try:
        return JobSpec.model_validate(_with_settings(content, settings or {})), folder
    except ValidationError as failure:
        raise _explain(failure) from None
