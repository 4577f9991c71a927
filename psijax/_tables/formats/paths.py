"""From a path to one table: telling the format, and joining the files or sheets of one log."""

import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from psijax._host.archives import reading
from psijax._host.console import printable
from psijax._tables.formats.csv import read_text
from psijax._tables.formats.decoding import InputFile
from psijax._tables.formats.excel import open_sheets
from psijax._tables.formats.frames import read_parquet
from psijax._tables.header import HeaderRules
from psijax._tables.ids import to_text
from psijax._tables.raw_table import NoRowsError, RawTable, concatenate


def read_path(path: Path, rules: HeaderRules, encoding: str | None) -> RawTable:
    """Open a file, a zip or a folder."""
    with reading(path):
        sources = InputFile.find(path)
    openers = {each.part: partial(_read_file, each, rules, encoding) for each in sources}
    return _join(printable(str(path)), "files", openers, rules)


def _read_file(source: InputFile, rules: HeaderRules, encoding: str | None) -> RawTable:
    with reading(source.path):
        head = source.head()
        if head.startswith(b"\x80"):
            raise ValueError(f"{source} is a pickle, which is never loaded: save it as CSV")
        if head.startswith(b"SQLite f"):
            raise ValueError(f"{source} is an SQLite database: export its table as CSV")
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _join(str(source), "sheets", open_sheets(source, rules), rules)
        if head.startswith(b"PAR1"):
            return read_parquet(source)
        return read_text(source, rules, encoding)


def _join(
    source: str, kind: str, openers: Mapping[str, Callable[[], RawTable]], rules: HeaderRules
) -> RawTable:
    """Join the parts that are logs. Others, such as a list of products, are pointed out."""
    if len(openers) == 1:
        return next(iter(openers.values()))()
    logs, others = dict[str, RawTable](), dict[str, ValueError]()
    for name, read in openers.items():
        try:
            table = read()
            if table.is_empty:
                continue
        except NoRowsError:
            continue
        except ValueError as error:
            # It may well be a part of the log, unless it is the kind that holds notes.
            if kind == "files" and not name.lower().endswith(".txt"):
                raise ValueError(
                    f"{source} must hold one log, in files that can be read. {error}"
                ) from None
            others[name] = error
            continue
        try:
            rules.require(table)
            logs[name] = table
        except ValueError as error:
            others[name] = error
    refusal = f"{source} must hold one log, but has the {kind} {_listed(logs or openers)}"
    if not logs and not others:
        raise NoRowsError(f"{refusal}, which have no rows")
    # One bad day of a series is an error, and no other kind of table.
    series = {_pattern(name) for name in logs if kind == "files"}
    for name, cause in others.items():
        if not logs or _pattern(name) in series:
            raise cause
    headings = {frozenset(map(str.casefold, table.names)) for table in logs.values()}
    if len(headings) > 1 and len(series) != 1:
        raise ValueError(f"{refusal}, whose columns differ. Give the log by itself")
    _refuse_copies(refusal, logs)
    for name, cause in others.items():
        warnings.warn(
            f"{source}: {name!r} is left out, as no part of the log: {cause}", stacklevel=2
        )
    if len(logs) == 1:
        return next(iter(logs.values()))
    if len(series) != 1:
        warnings.warn(f"{source}: the {kind} {_listed(logs)} are read as one log", stacklevel=2)
    return concatenate(f"{source} ({len(logs)} {kind})", list(logs.values()))


def _pattern(name: str) -> str:
    """What the names of a series share: all but their numbers and hashes."""
    return re.sub(r"(?i)[-_\da-f]{8,}|\d+", "0", name.removesuffix(".gz"))


def _listed(parts: Mapping[str, object]) -> str:
    return printable(", ".join(list(parts)[:8])) + " and more" * (len(parts) > 8)


def _refuse_copies(refusal: str, logs: Mapping[str, RawTable]) -> None:
    """Stop at a file beside its own archive, export or backup, whose rows would count twice."""
    seen: dict[object, str] = {}
    for name, table in logs.items():
        stem = re.sub(r"(\.[A-Za-z]+)+$", "", name)
        first = tuple(tuple(to_text(column[:20])) for column in table.sample)
        for mark in (stem, first if len(table.sample[0]) >= 20 else name + "/"):
            if (twin := seen.setdefault(mark, name)) != name:
                raise ValueError(f"{refusal}, and {name!r} seems to be a copy of {twin!r}")
