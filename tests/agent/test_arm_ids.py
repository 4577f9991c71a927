"""Ids and their slots, against plain lists."""

from hypothesis import given
from hypothesis import strategies as st

from psijax.agent import arm_ids
from psijax.agent.arm_ids import REMOVED, UNKNOWN, ArmIds

IDS = [0, 7, -3, "a", " b ", "08", 2.5, ("a", 1), b"c"]


@given(st.lists(st.sampled_from(IDS), max_size=40))
def test_any_changes_leave_each_arm_in_a_slot_of_its_own(toggled):
    ids, held, most = ArmIds(), [], 0
    for arm in toggled:
        if arm in held:
            ids.remove([ids.find(arm)])
            held.remove(arm)
        else:
            ids.add([arm])
            held.append(arm)
        most = max(most, len(held))
        assert [ids[slot] for slot in ids.slots] == list(ids) == held
    again = ArmIds(held, ids.slots.tolist(), ids.removed)
    for arm in IDS:
        expected = (
            ids.slots[held.index(arm)] if arm in held else REMOVED if arm in toggled else UNKNOWN
        )
        assert ids.find(arm) == again.find(arm_ids.key_of(arm)) == expected
    assert (ids.span, ids.code, ids.add(["new"])) == (most, again.code, again.add(["new"]))


def test_what_is_kept_of_removed_arms_is_bounded_and_none_is_forgotten():
    ids = ArmIds(range(100_000))
    for start in range(0, 100_000, 1000):
        ids.remove(range(start, start + 1000))
    assert len(ids.removed.recent) <= 20_000
    assert {ids.find(arm) for arm in range(0, 100_000, 7)} == {REMOVED}
    assert sum(ids.find(-arm) != UNKNOWN for arm in range(1, 10_000)) < 5
