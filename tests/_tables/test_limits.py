"""Files that are too large in some way, and cells of a sheet that hold no value."""

import io
import zipfile

import openpyxl
import pytest

from psijax._tables import read_table
from psijax._tables.formats import csv, csv_quoting
from psijax.datasets import read_log

ROWS = [["user", "item"], ["ann", "tea"], ["bo", "jam"]]


def workbook(path, rows=ROWS, notes=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    sheet = book.create_sheet("notes") if notes else None
    for place in notes:
        sheet[place] = "x"
    book.save(path)
    return book


@pytest.mark.parametrize("places", [["XFD6000"], ["A1", "XFD1048576"]])
def test_a_far_cell_on_another_sheet_is_never_spread_out(tmp_path, places):
    workbook(tmp_path / "log.xlsx", notes=places)
    with pytest.warns(UserWarning, match="'notes' is left out.* column 16,384 .* 10,000,000 empty"):
        assert read_log(tmp_path / "log.xlsx").frame.rows() == [("ann", "tea"), ("bo", "jam")]


def ods(path, rows):
    names = 'xmlns:office="o" xmlns:table="t" xmlns:text="x"'
    table = f'<table:table table:name="s">{rows}</table:table>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        body = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
        archive.writestr(
            "content.xml", f"<office:document-content {names}>{body}</office:document-content>"
        )


def test_an_ods_file_may_repeat_empty_cells_but_not_reach_past_them(tmp_path):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}{gap}</table:table-row>" for row in ROWS
    )
    rows += f'<table:table-row table:number-rows-repeated="1000000">{gap}</table:table-row>'
    ods(tmp_path / "log.ods", rows)
    assert len(read_log(tmp_path / "log.ods")) == 2
    ods(tmp_path / "log.ods", f"{rows}<table:table-row>{gap}{cell.format('x')}</table:table-row>")
    with pytest.raises(ValueError, match="reaches to row 1,000,004 and column 16,001"):
        read_log(tmp_path / "log.ods")


@pytest.mark.parametrize("row", [["#N/A", "#DIV/0!"], ["=A2", "=B2"]])
@pytest.mark.parametrize("place", [2, 3])
def test_a_row_of_errors_or_bare_formulas_is_named(tmp_path, row, place):
    workbook(tmp_path / "log.xlsx", [*ROWS[:place], row, *ROWS[place:]])
    with pytest.warns(
        UserWarning, match=rf"1 row\(s\), such as row {place + 1}, are taken as blank"
    ):
        assert len(read_log(tmp_path / "log.xlsx")) == 2


@pytest.mark.parametrize("cell", ["a" * 9000, f'"{"a, " * 3000}"', '"' + "a\n" * 4500 + '"'])
@pytest.mark.parametrize("before", [0, 70])
def test_a_long_cell_is_read_up_to_the_limit(tmp_path, monkeypatch, cell, before):
    monkeypatch.setattr(csv, "_HUGE", 2000)
    rows = [f"u{n},i{n},x\n" for n in range(80)]
    (tmp_path / "t.csv").write_text(
        "".join(["user,item,note\n", *rows[:before], f"u,i,{cell}\n", *rows[before:]])
    )
    assert len(read_table(tmp_path / "t.csv", expected=["user"]).cells["note"][before]) >= 9000
    if "\n" not in cell:
        for module in (csv, csv_quoting):
            monkeypatch.setattr(module, "LONGEST_LINE", 8000)
        with pytest.raises(ValueError, match=f"line {before + 2}: .* limit of 8,000 characters"):
            read_log(tmp_path / "t.csv")


@pytest.mark.filterwarnings("ignore:.*could be the")
def test_a_wide_table_is_read_up_to_the_limit(tmp_path):
    def write(columns):
        text = io.StringIO()
        print(*(f"c{n}" for n in range(columns)), "personId", "sku", "stars", sep=",", file=text)
        print(*range(columns), "ann", "tea", 4, sep=",", file=text)
        (tmp_path / "t.csv").write_text(text.getvalue())
        return tmp_path / "t.csv"

    assert read_log(write(4000)).frame.rows() == [("ann", "tea", 4)]
    with pytest.raises(ValueError, match="has 100,003 columns, and the limit is 20,000"):
        read_log(write(100_000))
