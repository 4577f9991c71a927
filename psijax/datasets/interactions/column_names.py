"""What a column's name says about its role.

A name is read as a noun with a qualifier and an ending: fullVisitorId, Order Date, is_click. Each
`…_rank` is None for a name that does not fit, and otherwise lower for one that fits better.
"""

import re

from psijax._tables.names import NOTE, fold

# The usual names, most specific first: Amazon's `asin` is only a variant of `parent_asin`.
# Programs rely on these being taken whatever else a header holds, so the rules rank below them.
USUAL = {
    "user": "user userid uid customerid customer reviewerid reviewer visitorid memberid "
    "clientid accountid username sessionid",
    "item": "item itemid parentasin asin iid movieid movie productid product articleid bookid "
    "isbn trackid songid businessid sku",
    "reward": "reward rating ratings overall stars bookrating score clicked click",
    "time": "timestamp unixreviewtime unixtime datetime eventtime createdat ts date time "
    "reviewtime",
}
ROLES = {name: role for role, names in USUAL.items() for name in names.split()}
BY_RULE = 100  # ranks from here on are not those of usual names


def _any(words: str) -> str:
    return f"(?:{'|'.join(words.split())})"


_ID = _any("ids? u?uid guid code key no nr num number idx index hash identifier uniqueid")
_PERSON = _any(
    "user usr customer cust client member visitor person reviewer account buyer shopper "
    "subscriber player listener reader viewer student learner patient household consumer profile"
)
_THING = _any("item product prod movie film article book track song business sku")
_EVENT = _any(
    "event order invoice trans(action)? txn? t purchase sales? review(ed)? rat(ed|ing) click(ed)? "
    "view(ed)? visit(ed)? interaction action activity request impression log(ged)? created? "
    "listen(ed)? play(ed)? watch(ed)? read start(ed)? booking checkin unix utc local server"
)
# Things that have ids, and are not what a user chose.
_SETTING = _any(
    f"{_EVENT} session basket cart receipt row line record store shop category cat tag genre "
    "brand country region city zip(code)? postal postcode device status currency type gender sex"
)
_OUTCOME = _any(
    "click(s|ed|through)? like[sd]? label response responded target outcome y reward convert(ed)? "
    "conversions? purchased? buy bought accept(ed)? success relevan(t|ce) feedback recommend(ed)? "
    "interact(ed|ion) engaged watched viewed positive thumbs?up votedup"
)
_RATING = _any("ratings? rate stars? score reward")
_COUNT = _any("weight quantity qty count cnt freq(uency)? plays listens clicks purchases strength")
_SHOWINGS = _any("impressions? impr?s? shown displays displayed exposures? views")
_RESPONSES = _any("click(s|ed)? conversions? purchases likes")
_TALLY = _any("n num(ber)?(of)? total times count cnt sum")
# What a row says of the showing, or of the person, and what can be no id.
_MEASURE = _any("position pos rank slot propensity probability prob age price hour weekday")
_MOMENT = _any("date time timestamp datetime ts dt dat day epoch when")
_UNIT = _any("ms us ns s sec(ond)?s? millis(econds)? utc unix epoch local")
# Dates in a row that are not the row's own.
_OTHER_DATES = _any(
    "birth dob born sign regist join releas publi launch expir ship deliver due end updat modif "
    "last first return cancel"
)


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", NOTE.sub("", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _rank(name: str, role: str, *patterns: str) -> int | None:
    folded, usual = fold(name), USUAL[role].split()
    if folded in usual:
        return usual.index(folded)
    matches = (at for at, pattern in enumerate(patterns) if re.fullmatch(pattern, folded))
    return next((BY_RULE + at for at in matches), None)


def user_rank(name: str) -> int | None:
    """A word for a person, or a session."""
    patterns = f"{_PERSON}{_ID}|id{_PERSON}", f"{_PERSON}(name|email)?", f".+{_PERSON}{_ID}"
    return _rank(name, "user", *patterns)


def item_rank(name: str) -> int | None:
    """A general word for an item. There is no end to the others, so they are found by `is_id`."""
    return _rank(name, "item", f"{_THING}{_ID}|id{_THING}", f"{_THING}(name|title)?")


def reward_rank(name: str) -> int | None:
    """A rating, or else a count."""
    rating = f"({_PERSON}|{_THING}|review|star|overall|my)?{_RATING}(value)?"
    return _rank(name, "reward", rating, f"{_EVENT}?{_COUNT}|(n|num|total){_COUNT}")


def is_outcome(name: str) -> bool:
    """Whether 0s and 1s under this name say how the user responded."""
    return bool(re.fullmatch(f"(is|has|did|was|user)?{_OUTCOME}(flag|label|ornot)?", fold(name)))


def is_tally_of(responses: str, showings: str) -> bool:
    """Whether these name a count of clicks or the like, and a count of the times shown."""
    patterns = (f"{_TALLY}?{words}{_TALLY}?" for words in (_RESPONSES, _SHOWINGS))
    fits = all(map(re.fullmatch, patterns, map(fold, (responses, showings))))
    # Beside purchases or likes, views are events of their own.
    return fits and ("view" not in fold(showings) or "click" in fold(responses))


def is_measure(name: str) -> bool:
    """Whether the name is that of a position, a price or the like."""
    return any(re.fullmatch(_MEASURE, word) for word in _words(name))


def is_reward(name: str) -> bool:
    """Whether the name is that of a rating, a count or an outcome."""
    return is_outcome(name) or reward_rank(name) is not None


def time_rank(name: str) -> int | None:
    """The time of an event, or else a time that is not known to be of something else."""
    if is_other_date(name):
        return None
    own = f"{_EVENT}?{_MOMENT}{_UNIT}?|{_EVENT}(at|on)|{_MOMENT}(of)?{_EVENT}"
    rank = _rank(name, "time", own)
    return BY_RULE + 1 if rank is None and mentions_time(name) else rank


def any_rank(name: str) -> int | None:
    """The best rank for any role."""
    ranks = [rank(name) for rank in (user_rank, item_rank, reward_rank, time_rank)]
    ranks += [BY_RULE] * (is_outcome(name) or is_id(name))
    return min((rank for rank in ranks if rank is not None), default=None)


def is_other_date(name: str) -> bool:
    """Whether a date under this name is of a birth, a release, a delivery or the like."""
    return any(re.match(_OTHER_DATES, word) for word in _words(name))


def mentions_time(name: str) -> bool:
    """Whether the name has a word for a time in it."""
    words = _words(name)
    return any(re.fullmatch(f"{_MOMENT}|.+(date|time|timestamp)", word) for word in words) or (
        words[1:][-1:] in (["at"], ["on"])
    )


def counts_time(name: str) -> bool:
    """Whether small numbers under this name could be times, and not durations or zones."""
    steps = f"({_MOMENT}|t)(step|index|idx|seq|{_ID})?|.*timestamp.*|{_EVENT}(day|date)"
    return bool(re.fullmatch(steps, fold(name)))


def is_clock_of(name: str, date: str) -> bool:
    """Whether this could name the time of day for that date: Order Time for Order Date."""
    own = re.fullmatch(f"(.*?)(timeofday|timestamp|time|clock|hour){_UNIT}?", fold(name))
    return own is not None and (not own[1] or own[1] in fold(date) or is_event(own[1]))


def is_event(name: str) -> bool:
    """Whether this is a word for what a row records."""
    return bool(re.fullmatch(_EVENT, fold(name)))


def is_id(name: str) -> bool:
    """Whether the name is of the form artistID, StockCode or id_venue."""
    words = _words(name)
    return bool(words) and (
        bool(re.fullmatch(f"{_ID}|.{{3,}}(?<!val)(id|code)", words[-1])) or words[0] == "id"
    )


def is_no_item(name: str) -> bool:
    """Whether the name is that of a row, an order or a category, and so not of an item."""
    nouns = [word for word in _words(name) if not re.fullmatch(_ID, word)]
    if is_index(name) or not nouns or re.fullmatch(_SETTING, nouns[-1]):
        return True
    return bool(re.fullmatch(f"{_SETTING}(item|type)?{_ID}?", fold(name)))


def is_index(name: str) -> bool:
    """Whether this is what pandas calls an index that has no name."""
    return fold(name) in ("", "index", "unnamed", "indexlevel0")


def is_surely_heading(name: str) -> bool:
    """Whether this is far more likely to be a heading than a value."""
    ranks = (rank(name) for rank in (user_rank, item_rank))
    return fold(name) in ROLES or (is_id(name) and any(rank is not None for rank in ranks))
