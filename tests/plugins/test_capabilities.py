"""What a scheme declares is all that other layers know of it, whether it is built in or a plug-in."""

import re
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.core.schemes import BUILT_IN
from testbed.core.schemes.cusum_ac import CusumAC
from testbed.live.server.censoring_table import Tables
from testbed.plugins import registry
from testbed.plugins.guard import guarded
from testbed.scenario.build import build_network
from tests.live.harness import ANY_PORT, MOTES, essence, motes, readings, write_csv


class SendLarge:
    def __init__(self, bar):
        self.bar = bar

    def start(self):
        return {}

    def step(self, memory, seen):
        return testbed.Packets(np.abs(seen.reading) > self.bar, seen.reading)


class AddHeard:
    def start(self):
        return {"sum": 0.0}

    def step(self, memory, received):
        memory["sum"] = np.maximum(0, memory["sum"] + received.llr.sum(axis=1))
        return testbed.Decision(memory["sum"], age=np.full(len(memory["sum"]), 2))


class Outliers(testbed.Scheme):
    name = "outliers"
    tunable = "bar"
    most_earlier = 0

    def __init__(self, sensors, bar):
        self.bar = bar

    def sensor_rule(self, sensors):
        return SendLarge(self.bar)

    def fusion_rule(self, sensors):
        return AddHeard()

    def censoring_table(self, sensors):
        return [testbed.QuietReadings(sensors.ids, *np.outer([-self.bar, self.bar, 0], sensors.ids >= 0))]

    def full_rate_twin(self, sensors):
        return Outliers(sensors, 1e-9)

    @classmethod
    def search_space(cls, sensors, arlfa):
        return testbed.SearchSpace(start=1, low=0.1, high=4)


class Everything(Outliers):
    name, tunable = "everything", None

    def __init__(self, sensors):
        self.bar = 0.0

    @classmethod
    def search_space(cls, sensors, arlfa):
        return None


class OwnFusion(CusumAC):
    name = "own-fusion"

    def fusion_rule(self, sensors):
        return AddHeard()


class OwnLadder(testbed.Ladder):
    name = "own-ladder"

    def __init__(self, sensors, rate):
        super().__init__([sensors.laws.censor(rate)])


@pytest.fixture(params=["built in", "plug-in"])
def add(request, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    if request.param == "plug-in":
        return testbed.register_scheme
    return lambda scheme: monkeypatch.setitem(BUILT_IN, scheme.name, scheme)


def test_a_new_scheme_is_designed_compared_replayed_and_served(add, tmp_path):
    add(Outliers)
    best = testbed.design("paper", scheme="outliers", arlfa=100, rate=0.2, trials=200)
    assert best.scenario.detector.bar >= 1.27  # which a fifth of normal readings pass
    assert (best.arlfa >= 100, best.send_rate <= 0.2) == (True, True)
    assert "outliers" in registry.known_names()
    (row,) = testbed.compare(
        "paper", arlfa=100, rate=0.2, schemes="outliers", trials=200, runtime="local"
    ).rows
    assert row["send_rate"] == pytest.approx(0.2, abs=0.1)

    scenario, rows = motes({"scheme": "outliers", "threshold": 3, "bar": 1.3}), np.nan_to_num(readings(200))
    data = write_csv(tmp_path / "rows.csv", np.column_stack([rows, np.arange(200) > 100]), [*MOTES, "label"])
    replayed = testbed.replay(scenario, data, labels="label", runtime="local")
    assert replayed.packets.sent == (np.abs(rows) > 1.3).sum()
    assert replayed.full_rate.sent == np.count_nonzero(rows)
    assert [e.began for e in replayed.episodes] == [e.first - 1 for e in replayed.episodes] != []
    with testbed.serve(scenario, listen=ANY_PORT) as server:
        assert essence(testbed.feed(data, to=server.address, columns=MOTES)) == essence(replayed)
    (table,) = Tables(build_network(scenario)).parts(np.arange(3))
    assert (list(table.low), list(table.high)) == ([-1.3] * 3, [1.3] * 3)


def test_a_ladder_with_a_rule_of_its_own_is_not_plain(add):
    add(OwnFusion)
    scenario = motes({"scheme": "own-fusion", "threshold": 2, "levels": [{"below": 1, "rate": 0.3}]})
    found = testbed.evaluate(scenario, trials=50, runtime="local")
    assert (found.method, found.delay_is_worst_case) == ("simulate", False)
    with pytest.raises(testbed.InputError, match="rules of its own"):
        testbed.run(scenario, slots=5, fidelity="block", runtime="local")
    assert Tables(build_network(scenario)).exist


def test_a_plain_ladder_of_ones_own_is_exact_and_runs_in_blocks(add):
    add(OwnLadder)
    own, known = (testbed.design("paper", scheme=s, arlfa=1000, rate=0.1) for s in ("own-ladder", "censored"))
    assert (own.method, own.delay) == ("exact", known.delay)
    blocks = testbed.run(own.scenario, slots=500, fidelity="block", runtime="local")
    assert blocks.alarms == testbed.run(known.scenario, slots=500, runtime="local").alarms != []


def test_a_false_claim_to_be_a_ladder_is_refused(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    with pytest.raises(testbed.InputError, match="no plain ladder"):
        testbed.check_scheme(type("Liar", (Outliers,), {"plain_ladder": True}), bar=1)


def test_compare_gives_no_budget_to_a_scheme_that_sends_everything_and_takes_several_arlfas(add):
    add(Everything)
    result = testbed.compare("paper", arlfa=[50, 200], schemes="everything", trials=300, runtime="local")
    assert [(row["budget"], row["target_arlfa"]) for row in result.rows] == [(None, 50), (None, 200)]
    assert [row["arlfa"] for row in result.rows] == pytest.approx([50, 200], rel=0.2)


def test_no_other_layer_tests_a_schemes_name_or_class():
    package = Path(testbed.__file__).parent
    names, classes = "|".join(BUILT_IN), "|".join(["Ladder", *(s.__name__ for s in BUILT_IN.values())])
    # A law may be a mixture too: `dist == "mixture"` and `stats.Mixture` are not about the scheme.
    by_name = rf'(?<!dist )(==|!=| in) \(?"({names})"'
    test = re.compile(rf"{by_name}|(isinstance|issubclass)\(.*\b(?<!stats\.)({classes})\b")
    testing = {path.name for path in package.rglob("*.py") if test.search(path.read_text(encoding="utf-8"))}
    # The paper's experiments are about named schemes, and the guard checks a claim to be a ladder.
    assert testing == {"paper.py", "paper_page.py", "guard.py"}


class Learner(SendLarge):
    lasting, learns = ("level",), True

    def start(self):
        return {"level": 1.0}

    def accept(self, memory, chosen):
        memory["level"] = memory["level"] + chosen

    def expects(self, memory):
        return memory["level"]


def guarded_sensor_rule(rule):
    scheme = Outliers(None, 1.0)
    scheme.sensor_rule = lambda sensors: rule
    return guarded(scheme).sensor_rule(None)


def test_the_guard_passes_on_what_a_rule_can_do_and_no_more():
    rule, memory = guarded_sensor_rule(Learner(1.0)), {"level": np.ones((1, 2))}
    rule.accept(memory, np.array([[False, True]]))
    assert (rule.lasting, rule.learns, rule.expects(memory).tolist()) == (("level",), True, [[1, 2]])
    plain = guarded_sensor_rule(SendLarge(1.0))
    assert not any([plain.lasting, plain.learns, hasattr(plain, "accept"), hasattr(plain, "expects")])


@pytest.mark.parametrize(
    ("sensor", "reading", "sound"),
    [
        ([0, 0, 1, 2], [0, 1, 0, 0], True),
        ([0, 0, 1, 2], [1, 0, 0, 0], False),
        ([0, 0, 1, 1], [0, 1, 0, 1], False),
    ],
)
def test_a_score_table_is_in_order_and_covers_every_sensor(sensor, reading, sound):
    scheme, sensors = Outliers(None, 1.0), build_network(testbed.Scenario.load("paper")).sensors
    scheme.score_table = lambda sensors: (2.0, sensor, reading, reading)
    if sound:
        assert guarded(scheme).score_table(sensors).sensor.tolist() == sensor
    else:
        with pytest.raises(testbed.InputError, match="`score_table` must give"):
            guarded(scheme).score_table(sensors)


@pytest.mark.parametrize("lasting", ["level", ("levle",)])
def test_lasting_must_name_entries_of_the_memory(lasting):
    rule = Learner(1.0)
    rule.lasting = lasting
    with pytest.raises(testbed.InputError, match="`lasting` must be a tuple of names from `start`"):
        guarded_sensor_rule(rule)
