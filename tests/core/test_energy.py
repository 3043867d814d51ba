"""Energy against the CC2420's figures, worked out by hand."""

import pytest

import testbed

SLOTS = 100
WAKE_UJ = 0.194 * 62


def run(detector=None, **tables):
    scenario = testbed.Scenario.load("paper").replace(**tables)
    return testbed.run(scenario.replace(detector=detector or scenario.detector), slots=SLOTS, runtime="local")


def airtime_ms(packets, payload_bytes):
    return (payload_bytes + 20 * packets) * 8 / 250


def test_a_sensor_pays_for_each_packet_and_reading_and_idles_for_the_rest():
    result = run({"scheme": "cusum", "threshold": 500.0}, energy={"sample_uj": 3.0, "battery_j": 100.0})
    on_air = airtime_ms(3 * SLOTS, result.packets.bytes_up)
    microjoules = {
        "sending": on_air * 57.42 + 3 * SLOTS * WAKE_UJ,
        "listening": 0.0,
        "sampling": 3 * SLOTS * 3.0,
        "idle": (3 * SLOTS * (100 - 0.194) - on_air) * 1.4,
    }
    assert result.energy.joules == pytest.approx({use: uj / 1e6 for use, uj in microjoules.items()})
    watts = sum(microjoules.values()) / 1e6 / 3 / (SLOTS * 0.1)
    assert result.energy.battery_days == pytest.approx(100 / watts / 86_400, rel=0.01)


def test_a_sensor_that_takes_feedback_listens_in_every_slot():
    result = run()
    windows = SLOTS * (WAKE_UJ + 62)
    broadcasts = airtime_ms(result.packets.feedback, result.packets.bytes_down) * 62
    assert result.packets.feedback > 0
    assert result.energy.joules["listening"] == pytest.approx(3 * (windows + broadcasts) / 1e6)


def test_a_sensor_with_a_memory_listens_only_for_restarts():
    result = run({"scheme": "level-triggered", "step": 1.5, "threshold": 4.0})
    heard = (
        len(result.alarms) * (WAKE_UJ + 62) + airtime_ms(len(result.alarms), result.packets.bytes_down) * 62
    )
    assert result.alarms
    assert result.energy.joules["listening"] == pytest.approx(3 * heard / 1e6)


def test_the_dead_and_the_sleeping_pay_for_no_reading():
    energy = {"sample_uj": 1e6}
    assert run(energy=energy, link={"dies_at": 31}).energy.joules["sampling"] == pytest.approx(3 * 30)
    skipping = {"scheme": "de-cusum", "send_above": 2.4, "floor": 2, "skip_step": 0.01, "threshold": 9.0}
    assert run(skipping, energy=energy).energy.joules["sampling"] < 3 * SLOTS / 2


@pytest.mark.parametrize("keys", [{"radio": "lora"}, {"send_mw": 0}, {"idle_mw": -1}, {"battery_j": 1e308}])
def test_an_impossible_radio_is_refused(keys):
    with pytest.raises(testbed.ScenarioError, match=f"energy.{next(iter(keys))}"):
        run(energy=keys)
