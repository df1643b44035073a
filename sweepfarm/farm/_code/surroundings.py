"""What a study takes from outside its code: files, the environment and libraries' settings."""

import decimal
import hashlib
import importlib
import itertools
import os
import re
import sys
import types
from collections.abc import Iterable, Mapping

from sweepfarm.farm._code.findings import Findings
from sweepfarm.farm._code.fingerprint import Fingerprint, digest

_READS_FILES = re.compile(
    r"\.?(open|open_(dataset|dataarray|mfdataset|zarr|results|array|group)|(read|scan)_\w+|"
    r"load(txt|mat|_dataset|_workbook)?|genfromtxt|fromfile|memmap|File|HDFStore|ExcelFile|"
    r"ConfigParser|connect|i?glob|listdir|iterdir|urlopen|check_output|Popen|prepare_quotes)"
)
_VARIABLE, _SECRET = re.compile(r"[A-Z][A-Z\d_]+"), re.compile("KEY|TOKEN|SECRET|PASS|CREDENTIAL")
_LARGEST_HASHED, _MOST_FOLDERS = 2**26, 8


def settings_of(libraries: Iterable[str]) -> dict[str, int]:
    """The settings that these libraries keep for the whole process, and that decide results."""
    loaded = {name: sys.modules[name] for name in libraries if name in sys.modules}
    found = {}
    if library := loaded.get("QuantLib"):
        found["QuantLib"] = library.Settings.instance().evaluationDate.serialNumber()
    if library := loaded.get("mpmath"):
        found["mpmath"] = library.mp.prec
    if "decimal" in loaded:
        found["decimal"] = decimal.getcontext().prec
    return found


def adopt_settings(settings: Mapping[str, int]) -> None:
    """Give this process the settings that another had."""
    for name, value in settings.items():
        library = importlib.import_module(name)
        if name == "QuantLib":
            library.Settings.instance().evaluationDate = library.Date(value)
        elif name == "mpmath":
            library.mp.prec = value
        else:
            decimal.getcontext().prec = value


def _file_digest(path: str) -> str:
    try:
        if (found := os.stat(path)).st_size > _LARGEST_HASHED:
            return f"{found.st_size} {found.st_mtime_ns}"
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return ""


def _files(texts: list[str]) -> dict[str, str]:
    """Those that the texts name, alone or within a folder that another names."""
    paths = list(map(os.path.expanduser, texts))
    folders = itertools.islice(filter(os.path.isdir, paths), _MOST_FOLDERS)
    paths += [os.path.join(folder, text.lstrip("/")) for folder in folders for text in texts]
    return {f"the file {path}": _file_digest(path) for path in paths if os.path.isfile(path)}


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


def look_around(findings: Findings) -> tuple[dict[str, str], list[str]]:
    """Digests of what can be seen of the surroundings, and why that may not be all."""
    seen, unsure = _looked_up(findings), []
    if any(map(_READS_FILES.fullmatch, findings.names)):
        unsure.append("it reads files")
        seen |= _files(list(findings.texts))
    if findings.mentions("environ", "getenv", "argv"):
        unsure.append("it reads its environment")
        seen |= {
            f"the variable {name}": digest(repr(os.environ.get(name)))
            for name in findings.texts
            if (name in os.environ or _VARIABLE.fullmatch(name))
            and not _SECRET.search(name.upper())
        }
    if findings.mentions("import_module", "__import__", "run_path", "run_module"):
        unsure.append("it imports modules by name")
    for library, value in settings_of(findings.libraries).items():
        seen[f"the settings of {library}"] = str(value)
    if "QuantLib" in findings.libraries:
        unsure.append("QuantLib keeps dates and fixings for the whole process")
    return seen, unsure
