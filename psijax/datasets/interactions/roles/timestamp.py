"""Finding when each row happened, in one column or in several."""

from functools import partial

from psijax.datasets.interactions import column_names
from psijax.datasets.interactions.column_profiles import Profile
from psijax.datasets.interactions.roles.assignment import Casting


def find_time(casting: Casting) -> None:
    """Take a usual name, or else dates that are the row's own. Add their time of day."""
    if "time" in casting.picks:
        return
    columns = casting.columns
    usual = casting.usual(column_names.time_rank, lambda each: not each.is_clock)
    found = casting.best(column_names.time_rank, partial(_is_named_time, casting))
    found = found or casting.free(partial(_is_unnamed_time, casting))
    found = found if len(found) == 1 else []
    # Beside a real date, small numbers under "time" are how long something took.
    if usual and found and columns[found[0]].is_moment:
        usual = [at for at in usual if columns[at].is_moment or not columns[at].is_number]
    folded = {column_names.fold(columns[at].name): at for at in casting.free()}
    if usual or found:
        casting.take_one("time", (usual[:1] if casting.asked else usual) or found)
    elif {"year", "month", "day"} <= set(folded):
        casting.picks["time"] = folded["year"], folded["month"], folded["day"]
    else:
        return
    if casting.asked or not usual:
        casting.optional.add("time")
    if clocks := casting.free(partial(_is_clock_of, casting.column("time"))):
        casting.picks["time"] += (clocks[0],)
        casting.optional.add("clock")


def _is_named_time(casting: Casting, column: Profile) -> bool:
    counts = "timestamp" in column_names.fold(column.name) and column.is_number
    is_own = (column_names.time_rank(column.name) or 0) <= column_names.BY_RULE
    return (column.is_moment or counts) and (is_own or not casting.describes_an_id(column))


def _is_unnamed_time(casting: Casting, column: Profile) -> bool:
    """Dates under a name that says nothing: an index, or ones that vary for users and for items."""
    if not column.is_date or column_names.is_other_date(column.name):
        return False
    varies = (column.is_fixed_by(casting.column(role)) is False for role in ("user", "item"))
    return column_names.is_index(column.name) or all(varies)


def _is_clock_of(date: Profile, column: Profile) -> bool:
    if date.has_time_of_day or not column_names.is_clock_of(column.name, date.name):
        return False
    return column.is_clock or column.is_moment or column_names.fold(column.name) in ("time", "hour")


def point_out_times(casting: Casting) -> None:
    """Warn if there is no time, and some column could be it."""
    if casting.is_open("time") and (found := casting.free(_could_be_time)):
        casting.point_out("time", sorted(found, key=lambda at: not casting.columns[at].is_moment))


def _could_be_time(column: Profile) -> bool:
    if column_names.mentions_time(column.name) or column.is_date or column.is_clock:
        return column.may_have_values
    return column.is_moment and not column_names.is_id(column.name)
