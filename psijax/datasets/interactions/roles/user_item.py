"""Finding the user by name, and the item by name or because no other column can be it."""

from psijax._tables.names import fold
from psijax.datasets.interactions import column_names
from psijax.datasets.interactions.column_choice import IN_PYTHON
from psijax.datasets.interactions.column_profiles import ColumnProfile
from psijax.datasets.interactions.roles.assignment import RoleAssignment

_RANKS = {"user": column_names.user_rank, "item": column_names.item_rank}


def find_ids(assignment: RoleAssignment, guessing: bool = True) -> None:
    """Fill both roles or raise. Guessing takes a last column whose name is not that of an id."""
    if "user" not in assignment.picks:
        _settle_session(assignment)
    for role, rank in _RANKS.items():
        if role not in assignment.picks:
            found = assignment.usual(rank) or assignment.best(rank, lambda each: not each.is_empty)
            assignment.take_one(role, found)
    lacking = [role for role in _RANKS if role not in assignment.picks]
    # A shop or an author can stand beside an item too, so a user is never guessed unasked.
    if lacking == ["item"] or (lacking == ["user"] and assignment.asked):
        found = _beside(assignment, assignment.column("user" if lacking == ["item"] else "item"))
        names = (assignment.columns[at].name for at in found)
        clear = assignment.asked or any(map(column_names.is_id, names))
        assignment.take_one(lacking[0], found if clear or guessing else [])
        if found and guessing and not clear:
            taken = f"{assignment.listed(found)} is taken as the item"
            assignment.warn(f"{taken}. {assignment.option()} confirms it")
    if lacking := [role for role in _RANKS if role not in assignment.picks]:
        raise ValueError(_not_found(assignment, lacking))


def _settle_session(assignment: RoleAssignment) -> None:
    """Prefer a person to a session, unless the usual names alone make a log of sessions."""
    usual = assignment.usual(column_names.user_rank)
    if [fold(assignment.columns[at].name) for at in usual] != ["sessionid"]:
        return
    session = assignment.columns[usual[0]]
    people = assignment.best(column_names.user_rank, lambda each: each is not session)
    if people and assignment.usual(column_names.item_rank):
        assignment.warn(
            f"the user is {assignment.listed(usual)}, but could be {assignment.listed(people)}. "
            f"Say which {IN_PYTHON}, as in {assignment.option(user=(people[0],))}"
        )
    else:
        assignment.take_one("user", people)


def _could_be_id(column: ColumnProfile) -> bool:
    if column.is_empty or column.is_date:
        return False
    is_reward = column_names.is_reward(column.name) and column.is_number
    is_other = column.is_flag or column.is_moment or column.is_clock or column.has_fractions
    is_other = is_other or column_names.is_measure(column.name)
    return column_names.is_id(column.name) or not (
        is_reward or is_other or fold(column.name) in column_names.ROLES
    )


def _beside(assignment: RoleAssignment, other: ColumnProfile) -> list[int]:
    """Narrow down the columns that could be the other id."""
    columns = assignment.columns
    found = assignment.free(
        lambda each: _could_be_id(each) and not column_names.is_no_item(each.name)
    )
    named = [at for at in found if column_names.is_id(columns[at].name)]

    def is_shared(at: int) -> bool:
        # Users share items and items share users, but an order has one user, and a user one town.
        own = columns[at]
        return not (own.is_unique or own.is_fixed_by(other) or other.is_fixed_by(own))

    if named or (assignment.asked and len(found) == 1):
        found = named or found
    else:
        # With no name to go by, the values must not speak against it.
        found = [at for at in found if is_shared(at) and not other.is_unique]
    for test in (
        lambda at: column_names.user_rank(columns[at].name) is None,
        is_shared,
        lambda at: bool(named) or not columns[at].is_number,
    ):
        found = [at for at in found if test(at)] or found
    return found


def _not_found(assignment: RoleAssignment, lacking: list[str]) -> str:
    source, header = assignment.table.source, assignment.table.names
    spare = assignment.free(_could_be_offered)
    spare.sort(key=lambda at: not column_names.is_id(header[at]))
    no_users = ". A log with no users is one for `psijax agent`" * ("user" in lacking)
    missing = f"{source} has no {' and '.join(lacking)} column{'s' * (len(lacking) - 1)}"
    if len(spare) < len(lacking):
        return f"{missing}: it has only {header[:20]}{no_users}"
    guess = {role: (at,) for role, at in zip(lacking, spare, strict=False)}
    return (
        f"{missing} that can be recognised: it has {header[:20]}. Name "
        f"{'them' if lacking[1:] else 'it'} {IN_PYTHON}, as in {assignment.option(**guess)}"
        f"{no_users}"
    )


def _could_be_offered(column: ColumnProfile) -> bool:
    if column_names.is_index(column.name) or not _could_be_id(column):
        return False
    return column_names.is_id(column.name) or column.has_many_values
