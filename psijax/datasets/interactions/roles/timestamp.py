"""Finding when each row happened, in one column or in several."""

from functools import partial

from psijax._tables.names import fold
from psijax.datasets.interactions import column_names
from psijax.datasets.interactions.column_profiles import ColumnProfile
from psijax.datasets.interactions.roles.assignment import RoleAssignment


def find_time(assignment: RoleAssignment) -> None:
    """Take a usual name, or else dates that are the row's own. Add their time of day."""
    if "time" in assignment.picks:
        return
    columns = assignment.columns
    usual = assignment.usual(column_names.time_rank, lambda each: not each.is_clock)
    found = assignment.best(column_names.time_rank, partial(_is_named_time, assignment))
    found = found or assignment.free(partial(_is_unnamed_time, assignment))
    found = found if len(found) == 1 else []
    # Beside a real date, small numbers under "time" are how long something took.
    if usual and found and columns[found[0]].is_moment:
        usual = [at for at in usual if columns[at].is_moment or not columns[at].is_number]
    folded = {fold(columns[at].name): at for at in assignment.free()}
    if usual or found:
        assignment.take_one("time", (usual[:1] if assignment.asked else usual) or found)
    elif {"year", "month", "day"} <= set(folded):
        assignment.picks["time"] = folded["year"], folded["month"], folded["day"]
    else:
        return
    if assignment.asked or not usual:
        assignment.optional.add("time")
    if clocks := assignment.free(partial(_is_clock_of, assignment.column("time"))):
        assignment.picks["time"] += (clocks[0],)
        assignment.optional.add("clock")


def _is_named_time(assignment: RoleAssignment, column: ColumnProfile) -> bool:
    counts = "timestamp" in fold(column.name) and column.is_number
    is_own = (column_names.time_rank(column.name) or 0) <= column_names.BY_RULE
    return (column.is_moment or counts) and (is_own or not assignment.describes_an_id(column))


def _is_unnamed_time(assignment: RoleAssignment, column: ColumnProfile) -> bool:
    """Dates under a name that says nothing: an index, or ones that vary for users and for items."""
    if not column.is_date or column_names.is_other_date(column.name):
        return False
    varies = (column.is_fixed_by(assignment.column(role)) is False for role in ("user", "item"))
    return column_names.is_index(column.name) or all(varies)


def _is_clock_of(date: ColumnProfile, column: ColumnProfile) -> bool:
    if date.has_time_of_day or not column_names.is_clock_of(column.name, date.name):
        return False
    return column.is_clock or column.is_moment or fold(column.name) in ("time", "hour")


def warn_of_unused_times(assignment: RoleAssignment) -> None:
    """Warn if there is no time, and some column could be it."""
    if assignment.is_open("time") and (found := assignment.free(_could_be_time)):
        found.sort(key=lambda at: not assignment.columns[at].is_moment)
        assignment.warn_of_unused("time", found)


def _could_be_time(column: ColumnProfile) -> bool:
    name = column.name
    if column_names.mentions_time(name) and not column.is_moment:
        if column.is_number:
            return column_names.counts_time(name)
        is_odd_date = column.has_digits and not column.is_clock and "zone" not in fold(name)
        return is_odd_date or (column.is_empty and column.may_have_values)
    if column.is_date or column_names.mentions_time(name):
        return True
    return column.is_moment and not column_names.is_id(column.name)
