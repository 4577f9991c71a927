"""JSON: one object a line, or one document that holds all the rows."""

import itertools
import json
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from psijax._host.archives import reading
from psijax._tables import ids, raw_table
from psijax._tables.formats.decoding import InputFile
from psijax._tables.header import HeaderRules
from psijax._tables.raw_table import LoadedColumns, NoRowsError, RawTable

# Numbers stay as written, so that long ids lose no digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,\x1a\x1e\ufeff]*")
# A string, which is kept; or a comment, a Markdown fence or a trailing comma, which are not.
_EXTRAS = re.compile(r'("(?:[^"\\\n]++|\\.)*+")|(?://|#|```).*|,(?=\s*[}\]])')

T = TypeVar("T")
_Records = Iterator[tuple[int, dict[str, Any]]]


def read_json(
    source: InputFile, encoding: str, head: list[str], rules: HeaderRules
) -> RawTable | None:
    """Open the file if its first lines say that it is JSON."""
    as_table = partial(_as_table, str(source), rules)
    head = [line for line in head if not _is_comment(line)]
    opening = "".join(line[:200] for line in head[:3])
    objects = sum(bool(re.match(r'\s*\{\s*"', line)) for line in head)
    is_array = bool(re.match(r"\s*\[\s*(\{|\]\s*$|$)", opening))
    if not is_array and len(head) > 1 and 2 * objects >= len(head) and _is_object(head[0]):
        return as_table("line", lambda: _by_line(source, encoding))
    if is_array or re.match(r'\s*\{\s*"', opening):
        with source.text(encoding) as file:
            rows = _lenient(partial(_in_document, str(source), rules), file.read())
        return as_table("record", lambda: enumerate(rows, 1))
    if objects and 2 * objects >= len(head):
        return as_table("line", lambda: _by_line(source, encoding))
    return None


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("//", "#"))


def _lenient(parse: Callable[[str], T], text: str) -> T:
    """Parse, and if that fails, try again without what people add to JSON by hand."""
    try:
        return parse(text)
    except ValueError:
        return parse(_EXTRAS.sub(lambda match: match[1] or "", text))


def _is_object(line: str) -> bool:
    """Whether a line closes the object that it opens, which a document's first line does not."""
    return not line.rstrip().endswith(("[", "{"))


def _by_line(source: InputFile, encoding: str) -> _Records:
    with reading(source.path), source.text(encoding) as file:
        for number, line in enumerate(file, 1):
            if raw_table.is_blank(line) or _is_comment(line):
                continue
            try:
                record = _lenient(_DECODER.decode, line.strip().lstrip("\ufeff").removesuffix(","))
            except (json.JSONDecodeError, RecursionError) as error:
                place = f"line {number}, column {getattr(error, 'colno', 1)}"
                raise ValueError(f"{source}, {place}: not one JSON object a line") from None
            if not isinstance(record, dict):
                raise ValueError(f"{source}, line {number}: not a JSON object")
            yield number, record


def _in_document(source: str, rules: HeaderRules, text: str) -> list[dict[str, Any]]:
    """Return the rows of arrays or objects that follow one another."""
    values, at = [], 0
    while (at := _BETWEEN.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, at = _DECODER.raw_decode(text, at)
        except (json.JSONDecodeError, RecursionError) as error:
            place = f"line {getattr(error, 'lineno', 1)}, column {getattr(error, 'colno', 1)}"
            raise ValueError(f"{source}, {place}: not valid JSON") from None
        values.append(value)
    if len(values) == 1 and isinstance(values[0], dict):
        values = [_unwrapped(values[0], rules)]
    rows = [row for value in values for row in (value if isinstance(value, list) else [value])]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, dict):
            raise ValueError(f"{source}, record {number}: not a JSON object")
    return rows


def _unwrapped(document: dict[str, Any], rules: HeaderRules) -> Any:
    """Take the rows out of {"data": [...]}, or out of an object of columns, as pandas writes."""
    values = list(document.values())
    alike = all(isinstance(each, dict) and each.keys() == values[0].keys() for each in values)
    if alike and all(key.isdigit() for key in values[0]):
        return [{name: column[key] for name, column in document.items()} for key in values[0]]
    if len(values) > 1 and all(isinstance(v, list) and len(v) == len(values[0]) for v in values):
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    lists = [v for v in values if isinstance(v, list) and all(isinstance(row, dict) for row in v)]
    is_row = any(map(rules.marks_a_row, document))
    return lists[0] if len(lists) == 1 and not is_row else document


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """Make {"a": {"b": 1}} the column a.b."""
    if dict not in map(type, record.values()):
        return record
    flat: dict[str, Any] = {}
    for key, value in record.items():
        inner = value if isinstance(value, dict) else {}
        flat |= {f"{key}.{name}": each for name, each in inner.items()} or {key: value}
    return flat


def _as_table(
    source: str, rules: HeaderRules, unit: str, records: Callable[[], _Records]
) -> RawTable:
    head = [_flat(record) for _, record in itertools.islice(records(), raw_table.SAMPLE_ROWS)]
    if not head:
        raise NoRowsError(f"{source} has no rows")
    keys = list(dict.fromkeys(key for record in head for key in record))
    raw_table.require_width(source, len(keys))
    labels = [repr(key) for key in keys]

    def load(positions: Sequence[int], _required: Collection[int]) -> LoadedColumns:
        seen = set(keys)

        def rows() -> raw_table.NumberedRows:
            for number, nested in records():
                record = _flat(nested)
                seen.update(record)
                yield number, [_cell(record.get(keys[at])) for at in positions]

        own = [labels[at] for at in positions]
        cells = raw_table.collect(rows(), range(len(own)), source, unit, own)
        if late := sorted(seen - set(keys)):
            problem = f"{late[:8]} first appear after {len(head):,} rows, and are not used"
            if any(map(rules.would_use, late)):
                warnings.warn(f"{source}: the keys {problem}", stacklevel=2)
        return cells

    sample = [raw_table.as_column([_cell(row.get(key)) for row in head]) for key in keys]
    return RawTable(source, keys, labels, sample, load)


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, dict | list):
        return None if value == {} else value
    return ids.spell(value)
