"""A look at a workbook's XML for what calamine does not tell, before it reads any sheet.

It holds a sheet as a full rectangle, and aborts the process if that does not fit in memory. And it
gives an empty cell for an error, or for a formula that has no stored value.
"""

import dataclasses
import functools
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from xml.parsers import expat

Attributes = dict[str, str]


@dataclasses.dataclass
class Survey:
    """The rectangle from A1 that holds all filled cells of a sheet."""

    rows: int = 0
    columns: int = 0
    filled: int = 0
    computed_rows: set[int] = dataclasses.field(default_factory=set)  # with errors or formulas

    def fill(self, row: int, column: int) -> None:
        """Note a filled cell."""
        self.rows, self.columns = max(self.rows, row), max(self.columns, column)
        self.filled += 1


@functools.lru_cache(maxsize=256)
def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _walk(book: zipfile.ZipFile, member: str, visit: Callable[[str, Attributes], None]) -> None:
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda name, attributes: visit(_local(name), attributes)
    with book.open(member) as file:
        parser.ParseFile(file)


def survey(book: zipfile.ZipFile) -> dict[str, Survey]:
    """Return that of each sheet of an xlsx or ods file, by name."""
    members = {name.lower().replace("\\", "/"): name for name in book.namelist()}
    if "content.xml" in members:
        return _of_ods(book, members["content.xml"])
    names, targets = dict[str, str](), dict[str, str]()

    def visit(element: str, attributes: Attributes) -> None:
        own = {_local(name): value for name, value in attributes.items()}
        if element == "sheet":
            names[own["id"]] = own["name"]
        elif element == "Relationship":
            targets[own["Id"]] = str(PurePosixPath("/xl", own["Target"].lower()))[1:]

    for member in members.keys() & {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"}:
        _walk(book, members[member], visit)
    found = {name: members.get(targets.get(key, "")) for key, name in names.items()}
    return {name: _of_xlsx(book, member) for name, member in found.items() if member}


@functools.lru_cache(maxsize=2**14)
def _column_number(letters: str) -> int:
    return functools.reduce(lambda total, each: 26 * total + ord(each) - 64, letters[:7].upper(), 0)


def _of_xlsx(book: zipfile.ZipFile, member: str) -> Survey:
    found, row, column, kind = Survey(), 0, 0, ""

    def visit(element: str, attributes: Attributes) -> None:
        nonlocal row, column, kind
        if element == "c":
            column, kind = column + 1, attributes.get("t", "")
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                row, column = int(place[len(letters) :]), _column_number(letters)
        elif element in ("v", "is"):
            found.fill(row, column)
        elif element == "row":
            row, column, kind = int(attributes.get("r", row + 1)), 0, ""
        # A formula that gives "" is a blank on purpose.
        if kind == "e" or (element == "f" and kind != "str"):
            found.computed_rows.add(row)

    _walk(book, member, visit)
    return found


def _of_ods(book: zipfile.ZipFile, member: str) -> dict[str, Survey]:
    sheets, found, row, column = dict[str, Survey](), Survey(), 0, 0

    def visit(element: str, attributes: Attributes) -> None:
        nonlocal found, row, column
        own = {_local(name): value for name, value in attributes.items()}
        if element == "table":
            found, row = sheets.setdefault(own.get("name", ""), Survey()), 0
        elif element == "table-row":
            row, column = row + int(own.get("number-rows-repeated", 1)), 0
        elif element in ("table-cell", "covered-table-cell"):
            column += int(own.get("number-columns-repeated", 1))
            if "value-type" in own:
                # Repeats count once, or a few bytes could stand for any number of cells.
                found.fill(row, column)
            if own.get("value-type") == "error" or ("formula" in own and "value-type" not in own):
                found.computed_rows.add(row)

    _walk(book, member, visit)
    return sheets
