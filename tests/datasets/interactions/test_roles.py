"""Which column gets which role: what is read, what stops and what is pointed out."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psijax.datasets import read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG, COUNT = np.random.default_rng(0), 200
USERS, ITEMS = RNG.integers(100, 130, COUNT), RNG.integers(500, 540, COUNT)
SECONDS = 1_705_104_000 + 3671 * RNG.permutation(COUNT) * 7
MOMENTS = pd.to_datetime(SECONDS, unit="s")
# What can stand in a column. A header is written as name:kind.
KINDS = {
    "user": USERS,
    "item": ITEMS,
    "title": [f"Film {item}" for item in ITEMS],
    "flag": RNG.integers(2, size=COUNT),
    "yes": RNG.choice(["yes", "no"], COUNT),
    "stars": RNG.integers(1, 6, COUNT),
    "price": ITEMS / 8,
    "epoch": SECONDS,
    "stamp": MOMENTS.strftime("%Y-%m-%d %H:%M:%S"),
    "us": MOMENTS.strftime("%m/%d/%Y %H:%M:%S"),
    "day": MOMENTS.strftime("%Y-%m-%d"),
    "compact": MOMENTS.strftime("%Y%m%d"),
    "clock": MOMENTS.strftime("%I:%M:%S %p"),
    "y": MOMENTS.year,
    "m": MOMENTS.month,
    "d": MOMENTS.day,
    "born": [f"19{user - 40}-01-13" for user in USERS],
    "home": [f"town {user % 4}" for user in USERS],
    "basket": USERS * 10 + RNG.integers(2, size=COUNT),
    "serial": np.arange(COUNT),
    "other": RNG.integers(900, 920, COUNT),
    "event": RNG.choice(["view", "cart", "buy"], COUNT),
}


def frame(header):
    pairs = [entry.rsplit(":", 1) for entry in header.split(",")]
    return pd.DataFrame({name: np.asarray(KINDS[kind]) for name, kind in pairs})


@pytest.fixture(params=["csv", "jsonl", "frame"])
def source(request, tmp_path):
    def make(header):
        table, path = frame(header), tmp_path / f"log.{request.param}"
        if request.param == "csv":
            table.to_csv(path, index=False)
        elif request.param == "jsonl":
            table.to_json(path, orient="records", lines=True)
        return table if request.param == "frame" else path

    return make


def expected(reward=None, time=None, item="item"):
    rewards = KINDS["yes"] == "yes" if reward == "yes" else KINDS.get(reward)
    times = {"full": SECONDS, "day": SECONDS // 86_400 * 86_400}.get(time)
    columns = [map(str, USERS), map(str, KINDS[item])]
    rows = zip(*columns, *(each for each in (rewards, times) if each is not None), strict=True)
    return sorted(rows, key=lambda row: row[-1] if time else 0)


def pasted(message):
    """The options in a message, as a shell would hand them over."""
    return [shlex.split(each)[0] for each in re.findall(r"--columns ('[^']*'|\S*[^\s.])", message)]


CLEAR = {
    **{
        f"user:user,item:item,{name}:flag": {"reward": "flag"}
        for name in ["is_click", "label", "clicks", "response", "liked", "hasPurchased"]
    },
    "user:user,item:item,Liked:yes": {"reward": "yes"},
    "userID:user,artistID:item,weight:stars": {"reward": "stars"},
    "personId:user,contentId:item": {},
    "userId:user,venueId:item,venueCategoryId:other": {},
    "User_ID:user,Game_ID:item": {},
    "id_venue:item,id_user:user,review_score:stars": {"reward": "stars"},
    "Member Number:user,Product Name:title": {"item": "title"},
    "fullVisitorId:user,productSKU_code:item,Category_ID:other": {},
    "CustomerID:user,StockCode:item,Quantity:stars,InvoiceDate:us": {
        "reward": "stars",
        "time": "full",
    },
    "InvoiceNo:basket,StockCode:item,Description:title,Quantity:stars,InvoiceDate:us,UnitPrice:price,"
    "CustomerID:user,Country:home": {"reward": "stars", "time": "full"},
    "DocNo:basket,lineId:serial,shopper:user,StockCode:item": {},
    "timestamp:epoch,contentId:item,personId:user,sessionId:basket": {"time": "full"},
    "user:user,item:item,eventdate:day": {"time": "day"},
    "user:user,item:item,Ship Date:born,Order Date:us": {"time": "full"},
    "user:user,item:item,date_of_birth:born,played_at:epoch": {"time": "full"},
    "user:user,item:item,Zeitpunkt:stamp": {"time": "full"},
    ":stamp,user:user,item:item": {"time": "full"},
    ":serial,user:user,item:item": {},
    "user:user,item:item,date:day,time:clock": {"time": "full"},
    "user:user,item:item,Order Time:clock,Order Date:day": {"time": "full"},
    "user:user,item:item,date:compact,timestamp:clock": {"time": "full"},
    "user:user,item:item,date:compact,time_ms:epoch": {"time": "full"},
    "user:user,item:item,day:d,month:m,year:y": {"time": "day"},
    "user:user,item:item,rating:stars,verified_purchase:flag,price:price": {"reward": "stars"},
    "user:user,item:item,town:home": {},
}


@pytest.mark.parametrize("header", CLEAR)
def test_what_is_clear_is_read_without_a_word(source, header):
    assert read_log(source(header)).frame.rows() == expected(**CLEAR[header])


@pytest.mark.parametrize(
    ("header", "cause", "result"),
    [
        ("user:user,artistId:item,albumId:other", "item could be 'artistId' or 'albumId'", {}),
        ("user:user,item:item,is_click:flag,liked:yes", "reward could be", {"reward": "flag"}),
        ("buyer:user,player:other,item:item", "user could be 'buyer' or 'player'", {}),
        ("author_id:user,book_id:item", "no user column", {}),
        ("user:user,store_id:item", "no item column", {}),
        ("Wer da:user,was:item", "no user and item columns", {}),
    ],
)
def test_what_is_ambiguous_stops_with_an_option_that_works(source, header, cause, result):
    with pytest.raises(ValueError, match=cause) as failure:
        read_log(source(header))
    log = read_log(source(header), pasted(str(failure.value))[0])
    assert log.frame.rows() == expected(**result)


@pytest.mark.parametrize(
    ("column", "role", "result"),
    [
        ("ok:flag", "reward", {"reward": "flag"}),
        ("verified_purchase:yes", "reward", {"reward": "yes"}),
        ("paid:flag", "reward", {"reward": "flag"}),
        ("Bewertung:stars", "reward", {"reward": "stars"}),
        ("product_rating:price", "reward", {"reward": "price"}),
        ("event:event", "reward", None),
        ("quando:epoch", "time", {"time": "full"}),
        ("Ship Date:us", "time", {"time": "full"}),
        ("since:born", "time", None),
    ],
)
def test_a_column_that_could_matter_is_pointed_out(source, column, role, result):
    log = source(f"user:user,item:item,{column}")
    with pytest.warns(UserWarning, match=f"'{column.split(':')[0]}' could be the {role}") as caught:
        assert read_log(log).frame.rows() == expected()
    assert read_log(log, f"{role}=_").frame.rows() == expected()
    if result:
        option = pasted(str(caught[0].message))[0]
        assert read_log(log, option).frame.rows() == expected(**result)


def test_a_log_of_sessions_stays_one_but_its_people_are_pointed_out(source):
    with pytest.warns(UserWarning, match="the user is 'session_id', but could be 'buyer_id'"):
        log = read_log(source("buyer_id:other,session_id:user,item_id:item"))
    assert log.frame.rows() == expected()


def test_an_item_that_is_only_the_last_column_left_is_pointed_out(source):
    with pytest.warns(UserWarning, match="'game' is taken as the item"):
        log = read_log(source("user:user,game:title,town:home"))
    assert log.frame.rows() == expected(item="title")


@pytest.mark.parametrize("columns", ["user=who", "item=what", "user=who,item=what", "user,item"])
def test_naming_some_roles_leaves_the_others_to_be_found(source, columns):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as a heading")
        log = read_log(source("who:user,what:item,timestamp:epoch,rating:stars"), columns)
    assert log.frame.rows() == expected("stars", "full")


def test_a_time_can_be_joined_by_name_and_read_by_a_format(source):
    log = source("user:user,item:item,Tag:day,Uhr:clock")
    for time_format in (None, "%Y-%m-%d", "%Y-%m-%d %I:%M:%S %p"):
        rows = read_log(log, "time=Tag+Uhr", time_format=time_format).frame.rows()
        assert rows == expected(time="full")


@pytest.mark.parametrize(
    ("column", "role"), [("Quantity:stars", "reward"), ("eventdate:day", "time")]
)
def test_a_gap_in_a_column_that_was_not_asked_for_is_no_refusal(column, role):
    table = frame(f"user:user,item:item,{column}")
    table[table.columns[2]] = table.iloc[:, 2].where(table.index != 7)
    with pytest.warns(UserWarning, match="row 8, column .* is not used"):
        assert read_log(table).frame.rows() == expected()
    with pytest.raises(ValueError, match="row 8"):
        read_log(table, f"{role}={table.columns[2]}")


def test_a_gap_among_clicks_stops():
    table = frame("user:user,item:item,is_click:flag")
    with pytest.raises(ValueError, match=r"row 8, column 'is_click'.*--skip-missing"):
        read_log(table.assign(is_click=table.is_click.where(table.index != 7)))


def test_ambiguous_dates_that_were_not_asked_for_stop_only_if_the_order_is_in_doubt():
    table = pl.DataFrame({"user": [1, 2], "item": [3, 4], "Order Date": ["01/02/24", "01/03/24"]})
    with pytest.warns(UserWarning, match="ambiguous.*--time-format"):
        assert read_log(table).frame.rows() == [("1", "3"), ("2", "4")]
    with pytest.raises(ValueError, match=r"ambiguous.*--time-format"):
        read_log(table.reverse())


def test_a_pandas_index_counts_as_columns():
    table = frame("user:user,item:item")
    for indexed in (
        table.set_index(MOMENTS),
        table.set_index(MOMENTS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        table.set_index(MOMENTS.to_period("s")),
        table.assign(timestamp=SECONDS).set_index(["user", "timestamp"]),
    ):
        assert read_log(indexed).frame.rows() == expected(time="full")


def test_columns_with_no_header_are_pointed_out_by_number(tmp_path):
    frame("u:user,i:item,r:flag").to_csv(tmp_path / "log", index=False, header=False)
    with pytest.warns(UserWarning, match="'#3' could be the reward") as caught:
        read_log(tmp_path / "log", "user,item")
    assert read_log(tmp_path / "log", pasted(str(caught[0].message))[0]).frame.rows() == expected(
        "flag"
    )
    assert read_log(tmp_path / "log", "user,item,_").frame.rows() == expected()


@pytest.mark.parametrize("header", ["personId:user,contentId:item", "who:user,what:item"])
def test_a_header_is_not_read_as_a_row_when_columns_go_by_position(source, header):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as a heading")
        assert read_log(source(header), "user,item").frame.rows() == expected()


@given(
    name=st.text("abcdeilmnrstu_ ", min_size=1, max_size=8).filter(str.strip),
    kind=st.sampled_from(["flag", "yes", "stamp", "us"]),
    position=st.integers(0, 2),
)
def test_whatever_its_name_a_flag_or_a_date_is_used_or_pointed_out(name, kind, position):
    table = frame("user:user,item:item")
    table.insert(position, name + "x", KINDS[kind])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = read_log(table)
    told = [*log.columns.values(), *(str(each.message) for each in caught)]
    assert sorted(log.frame["user"]) == sorted(map(str, USERS))
    assert any(f"{name.strip()}" in text and "x'" in text for text in told)
