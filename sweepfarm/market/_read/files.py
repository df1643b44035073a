"""From what the user names to byte streams: globs, folders, archives and limits."""

import bz2
import glob
import gzip
import io
import itertools
import lzma
import math
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.market._options import FileOptions, setting
from sweepfarm.market._read.remote import RemoteFile, is_url, remote_files

Paths: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series | Iterable[Paths]"
Found: TypeAlias = Path | RemoteFile
_Member: TypeAlias = tuple[str, int, Callable[[], IO[bytes]]]

HEAD_BYTES = 1 << 17
PART_BYTES = 1 << 24
_SHORT_BLOCKS = 2 * PART_BYTES // HEAD_BYTES
MAX_MEMBERS = 20_000
_MAX_GROWTH = 200
_DATA_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xlsm", ".xls"),
    *(".ods", ".parquet", ".pq", ".feather", ".json", ".jsonl", ".ndjson"),
    *(".arrow", ".arrows", ".ipc", ".xlsb", ".tar", ".tgz"),
)
_DECOMPRESSORS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_MAX_NESTING = 3
_NOT_DATA = (".pdf", ".md", ".html", ".htm", ".png", ".jpg", ".doc", ".docx", ".py", ".r")


class NoSuchFile(InputError):
    """A path that leads to no data."""


@dataclass(frozen=True)
class Source:
    """One table's bytes: a file, or a member of an archive, perhaps compressed."""

    name: str
    open_raw: Callable[[], IO[bytes]]
    limit: float
    stored_bytes: int
    wrapping: tuple[str, ...] = ()
    lines_omitted: int = 0
    """In a part of a file, the lines between the header and the part's first row."""
    is_part: bool = False
    passed_over: tuple[str, ...] = ()
    """In an archive's first table, the members that might be data but are not read."""
    row_groups: range | None = None
    """In a part of a Parquet file, those that it has."""

    @contextmanager
    def open(self, buffered: int = HEAD_BYTES) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Damage and excess size are raised as input errors."""
        try:
            with self.open_raw() as raw:
                stream = raw
                for name, decompress in _DECOMPRESSORS.values():
                    if name in self.wrapping:
                        stream = decompress(raw)
                yield io.BufferedReader(_Limited(stream, self), buffered)
        except _DAMAGE as error:
            raise _damaged(self.name, error) from None

    def read(self, size: int = -1) -> bytes:
        with self.open(HEAD_BYTES if size < 0 else min(size, HEAD_BYTES)) as stream:
            return stream.read(size)

    def read_if_short(self) -> bytes | None:
        """All its bytes, unless they are far more than one part's."""
        if self.may_be_long():
            return None
        if self.wrapping == ("gzip",):
            # One call is quicker than a stream, which is left to explain whatever is amiss.
            unpacker = zlib.decompressobj(wbits=31)
            with suppress(*_DAMAGE), self.open_raw() as raw:
                data = unpacker.decompress(raw.read(), PART_BYTES)
                if unpacker.eof and not unpacker.unused_data:
                    self.check_size(len(data))
                    return data
        with self.open() as stream:
            every = iter(partial(stream.read, HEAD_BYTES), b"")
            blocks = list(itertools.islice(every, _SHORT_BLOCKS))
        return b"".join(blocks) if len(blocks) < _SHORT_BLOCKS else None

    def may_be_long(self) -> bool:
        """Whether it could hold more than one part, judged without unpacking it."""
        return self.stored_bytes * (30 if self.wrapping else 1) > PART_BYTES

    def check_size(self, size: int) -> None:
        if size > self.limit * 1e6:
            raise InputError(
                f"{self.name}: holds more than the limit of {self.limit:g} MB. Split it, or raise "
                f"the limit with {setting('max_megabytes', max(1, round(size * 2e-6)))}."
            )
        swollen = self.wrapping and size > max(64e6, _MAX_GROWTH * self.stored_bytes)
        if swollen and self.limit <= FileOptions.max_megabytes:
            raise InputError(
                f"{self.name}: unpacks to more than the limit of {_MAX_GROWTH} times its size. If "
                f"it is sound, unpack it first or give {setting('max_megabytes', 4000)}."
            )


def split_lines(source: Source, header_lines: int) -> Iterator[Source]:
    """A long text file as parts of whole rows, each under a copy of the header."""
    with source.open() as stream:
        header = b"".join(itertools.islice(stream, header_lines))
        block, omitted = stream.read(PART_BYTES), 0
        while True:
            block += stream.readline()
            inside_quotes = block.count(b'"') % 2
            for line in itertools.islice(stream, 100) if inside_quotes else ():
                block += line
                if line.count(b'"') % 2:
                    break
            following = stream.read(PART_BYTES)
            if len(following) < PART_BYTES // 8:  # It may be nothing but a footer.
                block, following = block + following, b""
            opener, is_part = partial(io.BytesIO, header + block), bool(omitted or following)
            yield Source(source.name, opener, math.inf, 0, (), omitted, is_part=is_part)
            if not following:
                return
            block, omitted = following, omitted + block.count(b"\n")


class Span(NamedTuple):
    """Where a part lies in a file that is not packed: its bytes, which go under the first `header`
    bytes; or with no header its row groups. `omitted` rows come before it."""

    start: int
    stop: int
    omitted: int
    header: int | None = None


def line_spans(source: Source, header_lines: int) -> list[Span]:
    """Those of the parts of `split_lines`."""
    with source.open() as stream:
        stop = header = sum(map(len, itertools.islice(stream, header_lines)))
    spans = []
    for part in split_lines(source, header_lines):
        start, stop = stop, stop + part.open_raw().seek(0, os.SEEK_END) - header
        spans.append(Span(start, stop, part.lines_omitted, header))
    return spans


def part_of(source: Source, span: Span) -> Source:
    if span.header is None:
        groups = range(span.start, span.stop)
        return replace(source, lines_omitted=span.omitted, is_part=True, row_groups=groups)
    with source.open_raw() as raw:
        header = raw.read(span.header)
        raw.seek(span.start)
        opener = partial(io.BytesIO, header + raw.read(span.stop - span.start))
    return Source(source.name, opener, math.inf, 0, (), span.omitted, is_part=True)


class _Limited(io.RawIOBase):
    def __init__(self, stream: IO[bytes], source: Source) -> None:
        self._stream, self._source, self._count = stream, source, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._count += len(data)
        self._source.check_size(self._count)
        buffer[: len(data)] = data
        return len(data)


def _damaged(name: str, error: Exception) -> InputError:
    if isinstance(error, OSError) and error.strerror:
        return InputError(f"{name}: cannot be opened: {error.strerror.lower()}.")
    return InputError(f"{name}: is cut short or damaged ({error}). Download or save it again.")


def find_files(path: "str | os.PathLike[str]") -> list[Found]:
    """The files that a path, a folder, a glob or an fsspec URL names, in sorted order."""
    text = os.path.expanduser(os.fspath(path).removeprefix("file://"))
    if not text.strip():
        raise InputError("the path of a data file is empty")
    if is_url(text):
        if remote := remote_files(text, lambda inner: _is_data(Path(inner))):
            return [*remote]
        raise NoSuchFile(f"{text}: no data file is there.")
    for spelling in (text, text.replace("\\", "/")) if "\0" not in text else ():
        named = [spelling] if os.path.exists(spelling) else glob.glob(spelling, recursive=True)
        files = [file for name in named for file in _files_under(Path(name))]
        if files:
            return [*sorted(set(files))]
    if os.path.isdir(text):
        raise NoSuchFile(f"{text}: the folder holds no data files (.csv, .gz, .xlsx, .parquet...).")
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(
            f"{text!r}: no such file. A backslash in double quotes starts an escape: write a "
            "Windows path with forward slashes, or in a job file in 'single quotes'."
        )
    if os.name != "nt" and re.search(r"(^|/)[A-Za-z]:[\\/]|^\\\\", text):
        raise InputError(f"{text}: is a Windows path. Give the file's path on this machine.")
    raise NoSuchFile(f"{text}: {'no file matches' if '*' in text else 'no such file'}.")


def _files_under(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [file for file in path.rglob("*") if file.is_file() and _is_data(file.relative_to(path))]


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in _DATA_SUFFIXES and not _is_clutter(path)


def _is_clutter(path: Path) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    about = path.name.lower().startswith(("readme", "license", "licence"))
    return hidden or about or path.suffix.lower() in _NOT_DATA


def find_sources(paths: Paths, limit: float) -> Iterator["Source | pd.DataFrame"]:
    """Every table that `paths` names. A file named twice is read once."""
    single = isinstance(paths, str | os.PathLike | pd.DataFrame | pd.Series)
    items = list(paths) if isinstance(paths, Iterable) and not single else [paths]
    if not items:
        raise InputError("no data files were given")
    found: dict[object, Found | pd.DataFrame] = {}
    for item in items:
        if isinstance(item, pd.Series):
            found[id(item)] = item.to_frame("price" if item.name is None else item.name)
        elif isinstance(item, pd.DataFrame):
            found[id(item)] = item
        elif isinstance(item, str | os.PathLike):
            found.update({file.resolve(): file for file in find_files(item)})
        else:
            raise InputError(f"expected a path or a DataFrame, not {type(item).__name__}")
    for item in found.values():
        yield from [item] if isinstance(item, pd.DataFrame) else tables_of(source_of(item, limit))


def source_of(file: Found, limit: float) -> Source:
    """A file's own bytes, whatever is packed in them."""
    if isinstance(file, RemoteFile):
        return Source(str(file), file.opener(), limit, file.size)
    try:
        if not file.is_file():
            raise InputError(f"{file}: is not a regular file. Save the data to a file first.")
        return Source(str(file), lambda: file.open("rb"), limit, file.stat().st_size)
    except OSError as error:
        raise _damaged(str(file), error) from None


def tables_of(file: Source) -> Generator[Source, None, None]:
    try:
        file.check_size(file.stored_bytes)
        yield from _tables_in(file, 0)
    except (*_DAMAGE, NotImplementedError) as error:
        raise _damaged(file.name, error) from None


def _tables_in(packed: Source, depth: int) -> Iterator[Source]:
    """The source itself, or every member of it if it is an archive."""
    source = _decompressed(packed)
    start = source.read(512)
    is_zip = start.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not is_zip and start[257:262] != b"ustar":
        yield source
        return
    if depth > _MAX_NESTING:
        raise InputError(f"{source.name}: has archives within archives too deep. Unpack it first.")
    # Members are read in any order, so an archive that is itself packed is held in memory.
    with io.BytesIO(source.read()) if source.wrapping else source.open_raw() as stream:
        members = _zip_members(source, stream) if is_zip else _tar_members(stream)
        if len(members) > MAX_MEMBERS:
            raise InputError(f"{source.name}: has more than the limit of {MAX_MEMBERS:,} members.")
        inside = replace(source, wrapping=("zip" if is_zip else "tar",))
        inside.check_size(sum(size for _, size, _ in members))
        names = [name for name, _, _ in members]
        if is_zip and {"[Content_Types].xml", "mimetype"} & set(names):
            yield source
            return
        data = {name for name in names if _is_data(Path(name))}
        if not data and len(members) != 1:
            raise InputError(f"{source.name}: the archive holds no data files.")
        others = tuple(n for n in names if data and n not in data and not _is_clutter(Path(n)))
        for name, _, open_member in sorted(members, key=lambda member: member[0]):
            if name in data or not data:
                member = replace(
                    inside, name=f"{source.name}/{name}", open_raw=open_member, passed_over=others
                )
                yield from _tables_in(member, depth + 1)
                others = ()


def _zip_members(source: Source, stream: IO[bytes]) -> list[_Member]:
    archive = zipfile.ZipFile(stream)
    files = [member for member in archive.infolist() if not member.is_dir()]
    if any(member.flag_bits & 1 for member in files):
        raise InputError(f"{source.name}: is protected by a password. Unzip it first.")
    return [(one.filename, one.file_size, partial(archive.open, one)) for one in files]


def _tar_members(stream: IO[bytes]) -> list[_Member]:
    archive = tarfile.TarFile(fileobj=stream)

    def open_member(member: tarfile.TarInfo) -> IO[bytes]:
        return archive.extractfile(member) or io.BytesIO()

    files = [member for member in archive if member.isfile()]
    return [(one.name.removeprefix("./"), one.size, partial(open_member, one)) for one in files]


def _decompressed(source: Source) -> Source:
    start = source.read(6)
    for magic, (name, _) in _DECOMPRESSORS.items():
        if start.startswith(magic) and (name != "bzip2" or start[3:4].isdigit()):
            unpacked = replace(source, wrapping=(*source.wrapping, name))
            if _may_be_oversized(unpacked):
                # Unpacking is far quicker than parsing, and holds nothing in memory.
                with unpacked.open() as stream:
                    while stream.read(1 << 22):
                        pass
            return unpacked
    return source


def _may_be_oversized(source: Source) -> bool:
    head = source.read(1 << 14)
    if len(head) > 30 * len(zlib.compress(head, 1)):
        return True
    if source.wrapping != ("gzip",):
        return False
    with source.open_raw() as raw:
        raw.seek(-4, os.SEEK_END)  # The size is stated last; in a truncated file it is noise.
        return int.from_bytes(raw.read(4), "little") > source.limit * 1e6
