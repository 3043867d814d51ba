import pytest

from testbed.report.wording import plus_minus


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10043.7, 158.2, "10,040 ± 160"),
        (20.8213, 0.0432, "20.821 ± 0.043"),
        (0.40127, 0.000213, "0.40127 ± 0.00021"),
        (335.367578, 3e-7, "335.368 ± 3e-07"),
        (1.0, 0.0, "1"),
        (0.0, 0.0, "0"),
        (0.0, 0.0049, "0.0000 ± 0.0049"),
        (12345678.9, 0.0, "12,345,679"),
        (3.2e25, 4e21, "3.2e+25 ± 4e+21"),
    ],
)
def test_a_figure_is_shown_to_the_digits_that_its_error_supports(value, error, text):
    assert plus_minus(value, error) == text
