import pytest

import testbed


def test_python_is_told_the_keyword_and_the_command_line_the_flag(cli):
    with pytest.raises(testbed.InputError, match=r"^`max_slots` must be at least 1"):
        testbed.evaluate("paper", max_slots=0)
    assert "--max-slots must be at least 1" in cli("evaluate", "paper", "--max-slots", 0, code=2).stderr


def test_values_are_spelt_for_python_and_the_users_text_is_left_alone():
    error = testbed.InputError(
        "a--b.csv has no column '--x'. Use --runtime local or --no-reset, or --out there."
    )
    assert (
        str(error)
        == """a--b.csv has no column '--x'. Use `runtime="local"` or `reset=False`, or `out` there."""
    )


@pytest.mark.parametrize("keys", [{"arlfa": [100, 1000]}, {"arlfa": "100"}, {"arlfa": 100, "rate": [0.1]}])
def test_what_is_not_one_number_is_refused_by_name(keys):
    with pytest.raises(testbed.InputError, match=f"`{list(keys)[-1]}` must be one number"):
        testbed.design("paper", **keys)
