"""Cluster files: their keys, and one clear message for a mistake."""

import importlib
import os
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._planning.job import Count, at_key, first_error, read_toml
from sweepfarm.farm._storage.secrets import is_secret

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


def seconds_in(value: object) -> float:
    """A number with a unit, or HH:MM:SS. Batch systems disagree on what "10:00" means."""
    text = str(value).strip()
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|min|m|h|d)", text):
        seconds = float(match[1]) * _UNITS[match[2]]
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, rest = (int(each or 0) for each in match.groups())
        seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    else:
        seconds = 0
    if not seconds:
        raise ValueError('should be a time such as "90s", "30m", "4h" or "04:00:00"')
    return seconds


def _bytes_in(value: object) -> int:
    from dask.utils import parse_bytes

    if not re.fullmatch(r"[\d.]+ ?[MGT]i?B?", str(value), re.IGNORECASE):
        raise ValueError('should be a size such as "4GB"')
    return int(parse_bytes(value))


def _a_host(name: str) -> str:
    if not re.fullmatch(r"\w[\w.@:-]*", name):
        raise ValueError("should be a host's name, or user@name")
    return name


def _one_word(name: str) -> str:
    if not re.fullmatch(r"\S+", name):
        raise ValueError("should be one of the names that `qconf -spl` lists; `cores` is its size")
    return name


def _without_secrets(line: str) -> str:
    """These lines end up in job scripts and on command lines, where others can read them."""
    for name in filter(is_secret, re.findall(r"""(\w+)=["']?[^\s"'$`/~]""", line)):
        raise ValueError(f"spells out {name}. Keep it in a private file, and `source` that")
    return line


def _variables_without_secrets(variables: dict[str, str]) -> dict[str, str]:
    for name in filter(is_secret, variables):
        raise ValueError(f"spells out {name}. Put it in a Secret, and name that under `secrets`")
    return variables


ShellLine = Annotated[str, AfterValidator(_without_secrets)]
Seconds = Annotated[float, BeforeValidator(seconds_in)]
Bytes = Annotated[int, BeforeValidator(_bytes_in)]
Host = Annotated[str, AfterValidator(_a_host)]


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Size(_Keys):
    min: int = Field(default=0, ge=0)
    max: Count


def _size_shorthand(value: object) -> object:
    if isinstance(value, Mapping | Size):
        return value
    if type(value) is not int or value < 1:
        raise ValueError("should be 1 or more, or a table such as { min = 0, max = 64 }")
    return {"min": value, "max": value}


def _ordered(size: Size) -> Size:
    if size.min > size.max:
        raise ValueError("should have min no larger than max")
    return size


Workers = Annotated[Size, BeforeValidator(_size_shorthand), AfterValidator(_ordered)]


class PoolSpec(_Keys):
    """A scheduler in the driver, and workers that start in groups of `cores`."""

    cores: Count = 1
    interface: str
    port: int = Field(default=0, ge=0, lt=65_536)
    setup: list[ShellLine] = []
    python: str | None = None
    tls: bool = True
    logs: str = "sweepfarm-logs"

    @property
    def command(self) -> str:
        """Python, as a shell on the cluster runs it."""
        return self.python or shlex.quote(sys.executable)


class BatchDriver(_Keys):
    walltime: Seconds | None = None
    memory: Bytes = 4 * 10**9
    queue: str | None = None
    directives: list[str] | None = None


class BatchSpec(PoolSpec):
    kind: Literal["slurm", "pbs", "sge", "lsf"]
    workers: Workers
    memory: Bytes
    walltime: Seconds = 3600.0
    queue: str | None = None
    account: str | None = None
    directives: list[str] = []
    parallel_environment: Annotated[str, AfterValidator(_one_word)] = "smp"
    wait: Seconds = 6 * 3600.0
    driver: BatchDriver = BatchDriver()
    jobqueue: dict[str, Any] = {}


class SshDriver(_Keys):
    host: Host | None = None


class SshSpec(PoolSpec):
    kind: Literal["ssh"]
    hosts: list[Host] = Field(min_length=1)
    workers: Workers | None = None
    memory: Bytes | None = None
    ssh_options: list[str] = []
    wait: Seconds = 120.0
    driver: SshDriver = SshDriver()


class KubernetesDriver(_Keys):
    memory: Bytes = 4 * 10**9


class KubernetesSpec(_Keys):
    kind: Literal["kubernetes"]
    image: str
    workers: Workers
    memory: Bytes = 2 * 10**9
    namespace: str = "default"
    env: Annotated[dict[str, str], AfterValidator(_variables_without_secrets)] = {}
    secrets: list[str] = []
    volumes: dict[str, str] = {}
    pod: dict[str, object] = {}
    wait: Seconds = 900.0
    driver: KubernetesDriver = KubernetesDriver()


ClusterSpec = BatchSpec | SshSpec | KubernetesSpec
ClusterFile = str | os.PathLike[str] | Mapping[str, object]

_KINDS: dict[str, type[ClusterSpec]] = {
    **dict.fromkeys(("slurm", "pbs", "sge", "lsf"), BatchSpec),
    "ssh": SshSpec,
    "kubernetes": KubernetesSpec,
}
_WHY_REQUIRED = {
    "interface": (
        'the network on which the scheduler and workers listen: a name such as "ib0", "auto" for '
        'the one that the host\'s name is on, or "lo" for a single machine'
    ),
    "workers": "a number, or { min = 0, max = 64 } to follow the work",
    "memory": 'what one batch job asks for, such as "16GB"',
    "image": "an image with this sweepfarm in it",
}


def size_of(spec: ClusterSpec) -> Size:
    """Unless told otherwise, an SSH cluster fills its hosts."""
    if not isinstance(spec, SshSpec):
        return spec.workers
    most = len(spec.hosts) * spec.cores
    return spec.workers or Size(min=most, max=most)


def _explain(failure: ValidationError, keys: type[ClusterSpec]) -> InputError:
    error, reason = first_error(failure)
    key = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        inner: Any = Size if key.startswith("workers.") else keys.model_fields["driver"].annotation
        table = keys if len(error["loc"]) == 1 else inner
        return unknown_name("key", error["loc"][-1], table.model_fields)
    if error["type"] == "missing":
        why = f": {_WHY_REQUIRED[key]}" if key in _WHY_REQUIRED else ""
        return InputError(f"add the key `{key}`{why}.")
    if key.startswith(("env", "setup")):  # The value may be a secret.
        return InputError(f"{key} {reason}.")
    return InputError(f"{key} {reason}, but it is {error['input']!r}.")


def read_cluster(given: ClusterFile) -> dict[str, object]:
    return dict(given) if isinstance(given, Mapping) else read_toml(Path(given).expanduser())


def load_cluster(given: ClusterFile) -> ClusterSpec:
    content = read_cluster(given)
    with at_key("cluster" if isinstance(given, Mapping) else os.fspath(given)):
        if "kind" not in content:
            raise InputError(f"add the key `kind`: one of {', '.join(_KINDS)}.")
        if (keys := _KINDS.get(str(content["kind"]))) is None:
            raise unknown_name("kind of cluster", content["kind"], _KINDS)
        try:
            return keys.model_validate(content)
        except ValidationError as failure:
            raise _explain(failure, keys) from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import what an extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this cluster needs sweepfarm's `{extra}` extra ({error}). "
            f'Run: pip install "sweepfarm[{extra}]", or in a checkout: pip install ".[{extra}]"'
        ) from None
