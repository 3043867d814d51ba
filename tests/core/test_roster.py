import pytest

from testbed.core.roster import Roster

ROSTER = Roster([("mote", 3), ("lone", 1), ("a-b", 2)])


def test_names_and_numbers_agree():
    names = ["mote-0", "mote-1", "mote-2", "lone", "a-b-0", "a-b-1"]
    assert list(ROSTER) == [ROSTER[m] for m in range(len(ROSTER))] == names
    assert [list(ROSTER.find(name)) for name in names] == [[m] for m in range(6)]
    assert ROSTER.find("a-b") == range(4, 6)


@pytest.mark.parametrize("name", ["mote-3", "mote-01", "lone-0", "mote-", "a", "", "mote-" + "9" * 5000])
def test_other_names_find_nothing(name):
    assert not ROSTER.find(name)
