"""Finding what each row was worth."""

from functools import partial

from psijax.datasets.interactions import column_names, worth
from psijax.datasets.interactions.column_choice import IN_PYTHON
from psijax.datasets.interactions.column_profiles import ColumnProfile
from psijax.datasets.interactions.roles.assignment import RoleAssignment


def find_reward(assignment: RoleAssignment, given: worth.Worth | None) -> None:
    """Take the events that were given a worth, or a number, or events that are not all likes."""
    if "reward" not in assignment.picks and given and given.words:
        _find_events(assignment, given.words)
    if "reward" not in assignment.picks and given in (None, worth.RATE):
        _find_rate(assignment)
    if "reward" not in assignment.picks:
        _find_number(assignment)
    if "reward" not in assignment.picks:
        assignment.take_one("reward", assignment.free(partial(_has_negatives, assignment)))


def _find_events(assignment: RoleAssignment, words: list[str]) -> None:
    counts = {at: assignment.columns[at].text.is_in(words).sum() for at in assignment.free()}
    found = [at for at, own in counts.items() if 0 < own == max(counts.values())]
    assignment.take_one("reward", found)


def _find_rate(assignment: RoleAssignment) -> None:
    """Take clicks over impressions."""
    columns, free = assignment.columns, assignment.free()
    for clicks in (at for at in free if column_names.is_tally_of(columns[at].name, "shown")):
        for shown in free:
            own, other = columns[clicks], columns[shown]
            if column_names.is_tally_of(own.name, other.name) and own.is_at_most(other):
                assignment.picks["reward"] = clicks, shown
                return


def _has_negatives(assignment: RoleAssignment, column: ColumnProfile) -> bool:
    """Whether this holds both likes and dislikes, or both clicks and mere impressions."""
    if not column.is_few_words or assignment.describes_an_id(column):
        return False
    worths = set(map(worth.usual_worth, column.kinds))
    return 1 in worths and not worths.isdisjoint((0, -1))


def _find_number(assignment: RoleAssignment) -> None:
    """Take a usual name, or else a yes-or-no outcome, a rating or a count."""
    usual = assignment.usual(column_names.reward_rank)
    outcomes = assignment.free(lambda each: column_names.is_outcome(each.name) and each.is_flag)
    numbers = assignment.best(
        column_names.reward_rank,
        lambda each: each.is_number and not each.is_moment and not assignment.describes_an_id(each),
    )
    # Several outcomes stop the job: to take none would make a like of every row that says no.
    found = (usual[:1] if assignment.asked else usual) or outcomes or numbers * (len(numbers) == 1)
    assignment.take_one("reward", found)
    if found and found[0] not in outcomes and (assignment.asked or not usual):
        assignment.optional.add("reward")
    if rivals := [at for at in outcomes if at not in found]:
        assignment.warn(
            f"the reward is {assignment.listed(found)}, but could be {assignment.listed(rivals)}. "
            f"Say which {IN_PYTHON}, as in {assignment.option(reward=(rivals[0],))}"
        )


def warn_of_unused_rewards(assignment: RoleAssignment) -> None:
    """Warn if there is no reward, and some column could be it."""
    could_be = partial(_could_be_reward, assignment)
    if not assignment.is_open("reward") or not (found := assignment.free(could_be)):
        return
    columns = assignment.columns
    found.sort(key=lambda at: (not columns[at].is_flag, assignment.describes_an_id(columns[at])))
    first, advice = columns[found[0]], "If some rows are not likes, give them a rating of 0"
    if first.is_few_words:
        advice = f"To say what each is worth, edit {worth.option(worth.assumed(first.kinds))}"
    usable = first.is_flag or first.is_number
    assignment.warn_of_unused("reward", found, "" if usable else advice)


def _could_be_reward(assignment: RoleAssignment, column: ColumnProfile) -> bool:
    name = column.name
    if column_names.is_reward(name) or column.is_flag:
        return column.may_have_values
    ranks = column_names.user_rank(name), column_names.item_rank(name)
    is_id = column_names.is_id(name) or ranks != (None, None)
    if is_id or column.is_moment or column.is_clock:
        return False
    if column.is_number:
        return not column_names.is_index(name)
    return column.is_few_words and not assignment.describes_an_id(column)
