from math import nan

import pytest

from testbed.tables.options import ReadOptions
from testbed.tables.payloads import Payloads


@pytest.mark.parametrize(
    ("payload", "moment", "values", "ids"),
    [
        (b"18.5", None, {"": 18.5}, {}),
        (b'"18,5"', None, {"": 18.5}, {}),
        ("18.5 °C".encode(), None, {"": 18.5}, {}),
        (b"unavailable", None, {"": nan}, {}),
        (b"tank=18.5 damp=-9999", None, {"tank": 18.5, "damp": nan}, {}),
        (b'{"ts": 1747000000500, "t": 18.5, "id": "a"}', 1747000000.5, {"t": 18.5}, {"id": "a"}),
        (b'{"Time": "1970-01-02T00:00:00", "AM": {"T": null}}', 86400, {"AM.T": nan}, {}),
    ],
)
def test_a_payload_gives_its_time_and_readings(payload, moment, values, ids):
    (message,) = Payloads(ReadOptions(missing="damp=-9999")).read(payload)
    assert (message.moment, message.ids) == (moment, ids)
    assert message.values == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    ("payload", "message"),
    [(b"ON", "no number"), (b'{"a": ', "Expecting"), (b"\xff", "decode"), (b"[" * 9999, "nested")],
    ids=range(4),
)
def test_an_unreadable_payload_is_refused(payload, message):
    with pytest.raises(ValueError, match=message):
        Payloads(ReadOptions()).read(payload)
