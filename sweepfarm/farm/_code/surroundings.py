"""What a study takes from outside its code: files, the environment and libraries' settings."""

import contextlib
import hashlib
import importlib.util
import itertools
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator

from sweepfarm.farm._code.findings import Findings
from sweepfarm.farm._code.fingerprint import Fingerprint, digest
from sweepfarm.farm._code.process_state import settings_of
from sweepfarm.farm._code.whose import is_users_file
from sweepfarm.farm._code.worker_check import LIBRARIES

LIBRARY = "the library "
_READS_FILES = re.compile(
    r"\.?(open|open_(dataset|dataarray|mfdataset|zarr|results|array|group)|(read|scan)_\w+|"
    r"load(txt|mat|_dataset|_workbook)?|genfromtxt|fromfile|memmap|File|HDFStore|ExcelFile|"
    r"ConfigParser|connect|i?glob|listdir|iterdir|urlopen|check_output|Popen|prepare_quotes|"
    r"Parquet(File|Dataset)|memory_map|urlretrieve|ZipFile|FileIO|scandir|rglob)"
)
# Libraries for files, databases and the network, whichever of their functions is called.
_READERS = {
    *("duckdb", "fsspec", "h5py", "netCDF4", "openpyxl", "tables", "sqlite3", "sqlalchemy"),
    *("boto3", "httpx", "requests", "pandas_datareader", "yfinance", "subprocess"),
}
_VARIABLE = re.compile(r"[A-Z][A-Z\d_]+")
_SECRET = re.compile("KEY|TOKEN|SECRET|PASS|CREDENTIAL", re.IGNORECASE)  # Not even as a digest.
_MOST_HASHED, _MOST_FOLDERS, _MOST_FILES = 2**27, 8, 2_000
# A store's history has the versions of the rest.
_NOT_STAMPED = {"__main__", "sweepfarm", *LIBRARIES, *sys.stdlib_module_names}


def _stamp(path: str) -> str:
    found = os.stat(path)
    return f"{found.st_size} {found.st_mtime_ns}"


def _named_files(texts: list[str]) -> Iterator[str]:
    """Paths that the texts give whole, or in pieces as in f"data/{ticker}.csv"."""
    paths = list(map(os.path.expanduser, texts))
    folders = list(itertools.islice(filter(os.path.isdir, paths), _MOST_FOLDERS))
    yield from paths
    yield from (os.path.join(folder, text.lstrip("/")) for folder in folders for text in texts)
    endings = tuple(text.lstrip("*") for text in texts if re.fullmatch(r"[*\w-]*\.\w+", text))
    stems = set(texts)
    for folder in dict.fromkeys([".", *folders]) if endings else ():
        with contextlib.suppress(OSError):
            for name in sorted(os.listdir(folder)):
                # The working directory also holds what the user's scripts write.
                if name.endswith(endings) and (folder != "." or name.partition(".")[0] in stems):
                    yield os.path.join(folder, name)


def _files(texts: list[str]) -> dict[str, str]:
    """By their contents, up to a total size; beyond it, by their size and time."""
    found, room = {}, _MOST_HASHED
    paths = dict.fromkeys(map(os.path.normpath, filter(os.path.isfile, _named_files(texts))))
    for path in itertools.islice(paths, _MOST_FILES):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            if (size := os.path.getsize(path)) > room:
                found[f"the file {path}"] = _stamp(path)
            else:
                found[f"the file {path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:32]
                room -= size
    return found


def _installations(libraries: Iterable[str]) -> dict[str, str]:
    """They differ once a library has been installed again, even under the same version."""
    found = {}
    for name in sorted(set(libraries) - _NOT_STAMPED):
        with contextlib.suppress(OSError, ImportError, ValueError):
            spec = importlib.util.find_spec(name)
            if spec and spec.origin and not is_users_file(spec.origin):
                found[LIBRARY + name] = _stamp(spec.origin)
    return found


def _looked_up(findings: Findings) -> dict[str, str]:
    """What a look-up by name might find: functions, and whatever the study's texts spell out."""
    words = {word for text in findings.texts for word in re.findall(r"\w+", text)}
    found = {}
    for namespace in findings.namespaces.values():
        for name, value in list(namespace.items()):
            is_function = isinstance(value, types.FunctionType)
            is_own = is_function and value.__module__ == namespace.get("__name__")
            if is_own or name in words:
                (own := Fingerprint()).add_apart(name, value)
                found[f"{namespace.get('__name__')}.{name}"] = own.parts[name]
    return found


def variable_digests(names: Iterable[str]) -> dict[str, str]:
    public = sorted(itertools.filterfalse(_SECRET.search, names))
    return {f"the variable {name}": digest(repr(os.environ.get(name))) for name in public}


def look_around(findings: Findings) -> tuple[dict[str, str], list[str]]:
    """Digests of what can be seen of the surroundings, and why that may not be all."""
    seen, unsure = _looked_up(findings) | _installations(findings.libraries), []
    if any(map(_READS_FILES.fullmatch, findings.names)) or findings.libraries & _READERS:
        unsure.append("it reads files")
        seen |= _files(list(findings.texts))
    variables = set(findings.variables)
    if findings.mentions("environ", "getenv", "argv") or any(map(_SECRET.search, variables)):
        unsure.append("it reads its environment")
        variables |= {k for k in findings.texts if k in os.environ or _VARIABLE.fullmatch(k)}
    seen |= variable_digests(variables)
    if findings.mentions("today", "now", "utcnow", "todaysDate"):
        unsure.append("it reads the date")
    if findings.mentions("import_module", "__import__", "run_path", "run_module"):
        unsure.append("it imports modules by name")
    for library, value in settings_of(findings.libraries).items():
        seen[f"the settings of {library}"] = str(value)
    if "QuantLib" in findings.libraries:
        unsure.append("QuantLib keeps dates and fixings for the whole process")
    return seen, unsure
