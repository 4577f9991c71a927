"""From the bytes of a file to its text: archives and character encodings."""

import codecs
import contextlib
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, TextIO, cast

from psijax._host.archives import open_maybe_gzipped
from psijax._host.console import printable

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".data", ".json", ".jsonl", ".ndjson", ".parquet", ".gz")
_SHEETS = (".xlsx", ".xlsm", ".xls", ".ods")
# A MovieLens download has other tables beside these.
_MAIN_FILES = ("ratings.dat", "ratings.csv", "u.data")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


class InputFile(NamedTuple):
    """A file, or the log inside a zip. It can be opened any number of times."""

    path: Path
    member: str | None
    part: str = ""  # its name within the zip or the folder that was given

    @classmethod
    def find(cls, path: Path) -> list["InputFile"]:
        """Return the file, or those in the zip or the folder that could be the log, in order."""
        if path.is_dir():
            top = [entry.name for entry in path.iterdir() if entry.is_file()]
            deep = (str(entry.relative_to(path)) for entry in path.rglob("*") if entry.is_file())
            inside = _pick_logs(_visible(top) or [*deep], path)
            if len(inside) == 1:
                return cls.find(path / inside[0])
            return [cls(path / name, None, name) for name in inside]
        if not path.is_file():
            raise ValueError(f"{path} is not a regular file: save the log to a file first")
        if not cls(path, None).head().startswith(b"PK\x03\x04"):
            return [cls(path, None)]
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
        if "[Content_Types].xml" in names or "content.xml" in names:
            return [cls(path, None)]
        return [cls(path, name, name) for name in _pick_logs(names, path)]

    def __str__(self) -> str:
        return printable(f"{self.path}: {self.member}" if self.member else str(self.path))

    @property
    def name(self) -> str:
        """The name of the innermost file."""
        return PurePosixPath(self.member or self.path.name).name.removesuffix(".gz")

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Yield the uncompressed bytes."""
        if self.member is None:
            with open_maybe_gzipped(self.path) as file:
                yield file
        else:
            with (
                zipfile.ZipFile(self.path) as archive,
                archive.open(self.member) as file,
                gzip.open(file) if self.member.endswith(".gz") else file as inner,
            ):
                yield cast(IO[bytes], inner)

    def head(self) -> bytes:
        """Return the first bytes."""
        with self.open() as file:
            return file.read(4096)

    @contextlib.contextmanager
    def text(self, encoding: str) -> Iterator[TextIO]:
        """Yield the text, with line ends as they are."""
        with self.open() as file:
            yield io.TextIOWrapper(file, encoding, newline="")


def _visible(names: list[str]) -> list[str]:
    """Leave out notes, hidden files and folders, and what Spark and Excel keep beside data."""
    hidden = r"(?i)(^|/)(\.[^./]|__MACOSX/|_temporary/|(readme|license|~\$|_SUCCESS)[^/]*$)"
    return [name for name in names if not re.search(hidden, name.replace("\\", "/"))]


def _pick_logs(names: list[str], container: Path) -> list[str]:
    names = _visible(names)
    main = [name for name in names if PurePosixPath(name).name in _MAIN_FILES]
    tables, sheets = ([n for n in names if n.lower().endswith(ends)] for ends in (_TABLES, _SHEETS))
    found = main or tables or sheets or names
    if not found:
        raise ValueError(f"{container} must hold one log, but has none")
    # Day 9 comes before day 10.
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda run: run[0].zfill(20), name))


def choose_encoding(source: InputFile, given: str | None) -> str:
    """Return an encoding that reads the whole file. A code page is a guess, and warns."""
    head = source.head()
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    encoding = marked or given or "utf-8"
    failure = _first_failure(source, encoding)
    if failure and not marked and not given and not _mostly_utf8(failure[1]):
        encoding = _guess_code_page(failure[1])
        warning = f"{source}, line {failure[0]}, is not UTF-8, so the file was read as {encoding}"
        if not (failure := _first_failure(source, encoding)):
            warnings.warn(f"{warning}. If ids look wrong, set --encoding", stacklevel=2)
    if failure:
        raise ValueError(
            f"{source}, line {failure[0]}, is not {encoding} text: mend it or set --encoding"
        )
    return encoding


def _first_failure(source: InputFile, encoding: str) -> tuple[int, bytes] | None:
    """Return the first line that cannot be decoded, and the bytes around it."""
    try:
        "".encode(encoding)
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    with source.open() as file:
        while True:
            block = file.read(2**20)
            try:
                line += decoder.decode(block, final=not block).count("\n")
            except UnicodeDecodeError as error:
                return line + error.object[: error.start].count(b"\n"), block
            if not block:
                return None


def _mostly_utf8(sample: bytes) -> bool:
    """Whether this is UTF-8 with stray bytes, which a code page would garble throughout."""
    text = sample.decode("utf-8", "replace")
    return 2 * text.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f]", text))


def _guess_code_page(sample: bytes) -> str:
    # Accents in Latin text come one or two at a time. Other scripts make whole words of high bytes.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) / 2:
        import charset_normalizer

        found = re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", sample)
        words = b" ".join(dict.fromkeys(found))
        if match := charset_normalizer.from_bytes(words, cp_isolation=_OTHER_CODE_PAGES).best():
            return match.encoding
    return "cp1252"
