import csv
import gzip
import io
import json
import re
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.datasets import read_log, synthetic_log
from psijax.datasets.download import Remote
from psijax.datasets.interactions import reading

DAY = 86_400
START = int(datetime(2024, 1, 13, tzinfo=UTC).timestamp())
ROWS = [
    ("007", "NA", 4.5, START),
    ("7", "9007199254740993", 1.0, START + DAY),
    ("Zoë", "9007199254740992", 3.0, START + 20 * DAY),
]
NAMES = ["user", "item", "rating", "timestamp"]


def table(header="user,item,rating,timestamp", separator=",", time=str, rating=str):
    lines = [separator.join([user, item, rating(r), time(t)]) for user, item, r, t in ROWS]
    return "\n".join([header] * bool(header) + lines) + "\n"


def dated(pattern):
    return table(time=lambda t: datetime.fromtimestamp(t, UTC).strftime(pattern))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def parquet():
    buffer = io.BytesIO()
    pl.DataFrame(ROWS, NAMES, orient="row").write_parquet(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


CELLS = [(*row[:3], datetime.fromtimestamp(row[3], UTC).replace(tzinfo=None)) for row in ROWS]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
AMAZON = "".join(
    json.dumps(
        {
            "rating": r,
            "text": "a\nb",
            "images": [{}],
            "asin": "x",
            "parent_asin": i,
            "user_id": u,
            "timestamp": t * 1000,
        }
    )
    + "\n"
    for u, i, r, t in ROWS
)
MOVIELENS = zipped(
    {"ml-1m/users.dat": "1::F", "ml-1m/ratings.dat": table("", "::"), "ml-1m/README": ""}
)
SAME = {
    "clean.csv": table(),
    "names.csv": table(" User ID , movieId,RATING (1-5),Time_Stamp"),
    "order.csv": "note,timestamp,rating,item,user\n"
    + "".join(f'"a,\nb",{t},{r},{i},{u}\n' for u, i, r, t in ROWS[::-1]),
    "tabs.tsv": table("user\titem\trating\ttime", "\t"),
    "spaces.txt": table("user item rating time", " "),
    "ratings.dat": table("", "::"),
    "u.data": table("", "\t"),
    "amazon.jsonl": AMAZON,
    "amazon.jsonl.gz": gzip.compress(AMAZON.encode()),
    "ml-1m.zip": MOVIELENS,
    "one.zip": zipped({"log.csv": table(), "__MACOSX/._log.csv": "x"}),
    "dot.zip": zipped({"./log.csv": table()}),
    "log.parquet": parquet(),
    "log.xlsx": workbook(log=[["Report"], [], NAMES, *CELLS]),
    "xlsx.zip": zipped({"log.xlsx": workbook(log=[NAMES, *CELLS])}),
    "array.json": json.dumps(RECORDS),
    "indented.json": json.dumps(RECORDS, indent=1),
    "wrapped.json": json.dumps({"count": 3, "data": RECORDS}, indent=1),
    "objects.json": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "columns.json": pd.DataFrame(RECORDS).to_json(),
    "nested.jsonl": "\n".join(
        json.dumps(each | {"user": {"id": each["user"]}}) for each in RECORDS
    ),
    "bom.csv": table().encode("utf-8-sig"),
    "utf16.csv": table().encode("utf-16"),
    "utf16be.csv": table().encode("utf-16-be"),
    "crlf.csv": table().replace("\n", "\r\n"),
    "cr.csv": table().replace("\n", "\r"),
    "european.csv": table(
        "user;item;rating;time", ";", rating=lambda r: f"{r:.3f}".replace(".", ",")
    ),
    "blank.csv": "\n,,,\n" + table().replace("\n", "\n\n , ,,\n"),
    "title.csv": "Ratings by user and item\nExported 1 May, 2024\n\n" + table(),
    "trailing.csv": table().replace("\n", ",\n"),
    "fenced.csv": f"```csv\n{table()}```\n",
    "units.csv": table().replace("\n", "\n,-,-,\n", 1),
    "wide.csv": table(rating=lambda r: "".join(chr(ord(c) + 0xFEE0) for c in str(r))),
    "by-hand.jsonl": "// a note\n```json\n" + AMAZON.replace("}\n", ",}\n") + "```",
    "by-hand.json": "// a note\n" + json.dumps(RECORDS, indent=1).replace("}\n]", "},\n]"),
    "serial.csv": table("user,item,rating,date", time=lambda t: str(t // DAY + 25_569)),
    "milliseconds.csv": table(time=lambda t: str(t * 1000)),
    "nanoseconds.csv": table(time=lambda t: str(t * 10**9)),
    **{
        f"date{number}.csv": dated(pattern)
        for number, pattern in enumerate(
            [
                "%Y-%m-%d",
                "%Y-%m-%dT02:00:00+02:00",
                "%Y/%m/%d 0:00",
                "%Y%m%d",
                "%d.%m.%Y",
                "%d/%m/%Y",
                "%m/%d/%y 12:00 AM",
                "%d-%b-%Y",
                '"%B %d, %Y"',
                "%Y-%m-%d 00:00:00 UTC",
            ]
        )
    },
}


def read(folder, content, name="log.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(folder / name, **options).frame.rows()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_rows(tmp_path, name):
    assert read(tmp_path, SAME[name], name) == ROWS


def test_code_pages_are_read_with_a_note(tmp_path):
    with pytest.warns(UserWarning, match="line 4, is not UTF-8.* cp1252"):
        assert read(tmp_path, table().encode("cp1252")) == ROWS
    russian = "user,item\nИван Петров,Война и мир\nМария,Преступление и наказание\n".encode(
        "cp1251"
    )
    with pytest.warns(UserWarning, match="cp1251"):
        assert read(tmp_path, russian)[0] == ("Иван Петров", "Война и мир")
    assert read(tmp_path, "user,item\nŁoś,a".encode("cp1250"), encoding="cp1250") == [("Łoś", "a")]


def test_columns_can_be_named(tmp_path):
    swapped = [(item, user, *rest) for user, item, *rest in ROWS]
    assert read(tmp_path, table(""), columns="item,user,reward,time") == swapped
    assert read(tmp_path, table(""), columns="user,item,_,time") == [
        (u, i, t) for u, i, _, t in ROWS
    ]
    unusual = table("who,what,how,when")
    assert read(tmp_path, unusual, columns="user=What,item=who,reward=how,time=when") == swapped
    with pytest.warns(UserWarning, match="line 1, was taken as a heading"):
        assert read(tmp_path, unusual, columns="user,item,rating,time") == ROWS
    with pytest.warns(UserWarning, match="overrides the header"):
        assert read(tmp_path, table(), columns="item,user,reward,time") == swapped


def test_rating_and_time_are_optional_and_ties_keep_their_order(tmp_path):
    assert read(tmp_path, "item,user\nb,2\na,1\n") == [("2", "b"), ("1", "a")]
    rows = read(tmp_path, "user,item,time\n" + "".join(f"{n},a,{n % 2}\n" for n in range(100)))
    assert [int(row[0]) for row in rows] == [*range(0, 100, 2), *range(1, 100, 2)]


@pytest.mark.parametrize("number", ["1,234.5", "1.234,5", "1\xa0234,5", "1'234.5"])
def test_thousands_separators_that_cannot_be_decimal_marks(tmp_path, number):
    assert read(tmp_path, f"user;item;rating\na;b;{number}\n") == [("a", "b", 1234.5)]


def test_a_row_of_totals_is_no_user(tmp_path):
    with pytest.warns(UserWarning, match="left out as totals"):
        assert read(tmp_path, table() + "Total,,8.5,\n") == ROWS
    assert read(tmp_path, "user,item\nTotal,a\n") == [("Total", "a")]


def test_spreadsheet_days_with_a_time_of_day(tmp_path):
    assert read(tmp_path, "user,item,timestamp\na,b,45304.25\n") == [("a", "b", START + DAY / 4)]


def test_a_time_format_settles_an_ambiguous_date(tmp_path):
    text = "user,item,date\na,b,01/02/2024 06:00\n"
    assert read(tmp_path, text, time_format="%d/%m/%Y")[0][2] == START + 19.25 * DAY


@pytest.mark.filterwarnings("ignore:.*look like rows")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(""), "no header.*--columns item,user,reward,time"),
        ("", "is empty"),
        ("user,item\nZoë,é\n".encode() + b"a,\x92\n", "line 3, is not utf-8"),
        ("user,item\n", "no rows"),
        ("title\n\nuser,item\na,b\n\n,c\n", r"line 6, column 1 \(user\): the user id is missing"),
        (
            'user,item,note\na,b,"x\ny"\nc, ,z\n',
            r"line 4, column 2 \(item\): the item id is missing",
        ),
        ("user,item,rating\na,b,5\nc,d,five\n", r"line 3, column 3 \(rating\): cannot read 'five'"),
        ("user,item,rating\na,b,nan\n", "line 2, column 3.*cannot read 'nan'"),
        ("user,item,rating\na,b,\n", "line 2, column 3.*rating is missing"),
        ('user,item,rating\na,b,"1,234"\n', "line 2, column 3.*thousands"),
        (
            "user,item,date\na,b,01/01/2024\na,b,01/02/2024\n",
            r"line 3, column 3 \(date\).*ambiguous.*--time-format",
        ),
        ("user,item,date\na,b,13/01/2024\na,b,01/13/2024\n", "line 3, column 3.*cannot read"),
        ("user,item,time\na,b,2024-02-30\n", "line 2, column 3.*cannot read"),
        ("user,item,time\na,b,1\na,b,2\na,b,soon\n", "line 4, column 3.*cannot read 'soon'"),
        ("user,item,rating\na,b,4,5\n", "line 2, column 4: the row has 4 fields"),
        ("user,item,rating\na,b,4\na,b\n", "line 3, column 3: the row has 2 fields"),
        ('user,item\na,"b\nc,d\n', "line 2: the quoting is broken"),
        ('user,item\na,"b\nc,d"\n', "line 2, column 2.*several lines"),
        ("user,item,User\na,b,c\n", "two columns named"),
        (
            '{"user": "a", "item": "b"}\n{"user": "c"}\n',
            "line 2, column 'item': the item id is missing",
        ),
        ('{"user": "a", "item": "b"}\n{"user": \n', "line 2, column .*JSON"),
        ('[{"user": "a", "item": "b"},\n{"user": }]', "line 2, column 10: not valid JSON"),
        ('[{"user": "a", "item": "b"}, 5]', "record 2: not a JSON object"),
        (zipped({"[Content_Types].xml": "x"}), "damaged"),
        (gzip.compress(table().encode())[:-9], "cut short"),
        (parquet()[:-9], "cut short"),
        (MOVIELENS[:-9], "cut short"),
        (zipped({"a.csv": "", "b.csv": ""}), "must hold one log.*a.csv, b.csv"),
        (b"\x80\x04K\x01.", "pickle"),
    ],
    ids=lambda value: re.sub(r"\W+", "-", value)[:30] if isinstance(value, str) else "bytes",
)
def test_bad_files_name_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"log.csv.*{message}"):
        read(tmp_path, content)


IDS = st.text(
    st.characters(codec="utf-8", exclude_categories=["Cc", "Zs", "Zl", "Zp"]),
    min_size=1,
    max_size=6,
) | st.sampled_from(["a b", 'say "x"', "a,b;c", "null", "1e5", "#1", "a::b"])


@given(
    rows=st.lists(
        st.tuples(IDS, IDS, st.integers(-50, 50).map(lambda n: n / 4)), min_size=1, max_size=8
    ),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_a_csv_writer_wrote_comes_back(tmp_path, rows, delimiter, encoding, quoting):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, quoting=quoting).writerows([NAMES[:3], *rows])
    assert read(tmp_path, buffer.getvalue().encode(encoding)) == rows


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "clean.csv",
        "amazon.jsonl",
        "log.xlsx",
        "indented.json",
        "ml-1m.zip",
        "log.parquet",
        "utf16.csv",
        "date6.csv",
    ],
)
@given(share=st.floats(0, 1, exclude_max=True), junk=st.binary(min_size=1, max_size=3))
def test_damage_gives_rows_or_an_error_that_names_the_file(tmp_path, name, share, junk):
    data = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    at = int(share * len(data))
    try:
        outcome = len(read(tmp_path, data[:at] + junk + data[at + len(junk) :], name))
    except ValueError as error:
        outcome = str(error)
    assert outcome in (2, 3) if isinstance(outcome, int) else name in outcome


DAYS = {
    "day-10.csv": "item,User\nc,3\n",
    "day-9.csv": "user,item\n1,a\n2,b\n",
    "day-11.csv": "user,item\n",
    "day-12.csv": "",
}


def folder_of(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return root


@pytest.mark.filterwarnings("error")
def test_a_series_of_files_is_one_log(tmp_path):
    rows = [("1", "a"), ("2", "b"), ("3", "c")]
    assert read_log(folder_of(tmp_path / "days", DAYS)).frame.rows() == rows
    assert read(tmp_path, zipped(DAYS)) == rows
    nested = {name.replace(".csv", "/part.csv"): text for name, text in DAYS.items()}
    (tmp_path / "nested").mkdir()
    assert read_log(folder_of(tmp_path / "nested", nested)).frame.rows() == rows


def test_a_folder_s_one_log_is_read_beside_a_spreadsheet_and_subfolders(tmp_path):
    files = {"log.csv": table(), "log.xlsx": SAME["log.xlsx"], "old/log.csv": table()}
    assert read_log(folder_of(tmp_path, files)).frame.rows() == ROWS


def test_declining_a_role_leaves_the_ids_to_be_found(tmp_path):
    assert read(tmp_path, table("", "::"), columns="reward=_,time=_") == [row[:2] for row in ROWS]
    assert read(tmp_path, "buyer,game\nann,chess\n", columns="reward=_") == [("ann", "chess")]


def test_one_day_settles_the_dates_of_another(tmp_path):
    days = {f"{day}.csv": f"user,item,date\n{day},a,{day}/01/2024\n" for day in (12, 13)}
    assert read_log(folder_of(tmp_path, days)).frame["time"].to_list() == [START - DAY, START]


def test_parts_that_are_no_log_and_parts_that_are_no_series_are_pointed_out(tmp_path):
    folder_of(tmp_path, DAYS | {"products.csv": "item,name\na,Apple\n"})
    with pytest.warns(UserWarning, match="'products.csv' is left out"):
        assert len(read_log(tmp_path)) == 3
    book = workbook(May=[NAMES, *CELLS[:1]], June=[NAMES, *CELLS[1:]])
    with pytest.warns(UserWarning, match="the sheets May, June are read as one log"):
        assert read(tmp_path, book) == ROWS


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"day-13.csv": "user,item\n4,d\n,e\n"}, r"day-13.csv, line 3, column 1"),
        ({"day-13.csv": "<html>\n"}, "day-13.csv"),
        ({"day-13.csv": "user,item,rating\n4,d,1\n"}, "day-9.csv has no column 'rating'"),
        ({"old.csv": "4,5\n"}, "old.csv has no header"),
        ({"tags.csv": "user,item,tag\n4,d,x\n"}, "must hold one log.*columns differ"),
        ({"day-9.csv.gz": gzip.compress(DAYS["day-9.csv"].encode())}, "a copy of 'day-9.csv'"),
    ],
)
def test_a_folder_is_never_read_in_part_or_twice(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        read_log(folder_of(tmp_path, DAYS | files))


def test_frames_give_the_same_rows():
    frame, times = (
        pd.DataFrame(ROWS, columns=NAMES),
        pd.to_datetime([row[3] for row in ROWS], unit="s"),
    )
    polars = pl.DataFrame(ROWS, NAMES, orient="row")
    for each in (
        frame,
        frame.assign(timestamp=times, user=frame.user.astype("category")),
        frame.assign(timestamp=times.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        polars.lazy(),
        polars.lazy().with_columns(unreadable=pl.col("user").cast(pl.Int8)),
        polars.with_columns(pl.from_epoch("timestamp").dt.date()),
    ):
        assert read_log(each).frame.rows() == ROWS


@pytest.mark.parametrize(
    ("users", "message"),
    [([1, None], "id is missing"), (["a", None], "id is missing"), ([1.0, 2.0**60], "lost digits")],
)
def test_bad_frames_name_the_row(users, message):
    with pytest.raises(ValueError, match=f"row 2, column 'user'.*{message}"):
        read_log(pd.DataFrame({"user": users, "item": [1, 2]}))


@pytest.mark.parametrize(
    ("name", "file"), [("movielens-1m", "ml-1m.zip"), ("amazon-beauty", "amazon.jsonl.gz")]
)
def test_named_logs_are_downloaded(server, monkeypatch, name, file):
    (server.folder / file).write_bytes(SAME[file])
    monkeypatch.setitem(reading.NAMED, name, Remote(file, (server.url,), None))
    assert read_log(name).frame.rows() == ROWS


def test_the_synthetic_log_has_the_size_asked_for_and_says_what_it_is():
    frame = synthetic_log(users=900, items=200, rows=1000)
    assert (len(frame), frame["user"].n_unique(), frame["item"].n_unique()) == (1000, 900, 200)
    counts = np.sort(frame["item"].value_counts()["count"])
    assert counts[-20:].sum() > counts[:100].sum() * 3
    assert "synthetic" in read_log("synthetic").source
