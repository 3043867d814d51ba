import tomllib

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed import Scenario, ScenarioError
from testbed.scenario.build import build_network, build_sensors

PAPER = testbed.examples()["paper"]
F0 = 'f0 = { dist = "norm", loc = 0.0, scale = 1.0 }'
F1 = 'f1 = { dist = "norm", loc = 0.5, scale = 1.0 }'
LEVELS = "levels = [{ below = 0.79, rate = 0.27 }]"


@pytest.fixture
def edited(tmp_path):
    def write(old, new):
        assert old in PAPER
        path = tmp_path / "edited.toml"
        path.write_text(PAPER.replace(old, new))
        return path

    return write


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("threshold", "treshold", ["detector", "'treshold'", "'threshold'"]),
        ("[change]", "[chnage]", ["'chnage'", "'change'"]),
        ("count", "cuont", ["sensors['mote']", "'count'"]),
        ("below", "belo", ["detector.levels[#1]", "'below'"]),
        (F0, 'f0 = { dist = "nrom" }', ["mote", "f0", "'norm'"]),
        (F0, "f0 = { loc = 0 }", ["f0.dist", "missing"]),
        (F0, 'f0 = { dist = "norm", mean = 0 }', ["mote", "mean"]),
        (F0, 'f0 = { dist = "norm", scale = -1 }', ["mote", "f0", "scale"]),
        (F0, 'f0 = { dist = "norm", loc = nan }', ["f0.loc", "finite"]),
        (F0, 'f0 = { dist = "norm", loc = "0" }', ["f0.loc", "quotes"]),
        (F0, 'f0 = { dist = "norm", loc = [0, 1] }', ["f0.loc", "2 values", "count is 3"]),
        (F0, 'f0 = { dist = "norm", loc = { form = 0, to = 1 } }', ["'form'", "'from'"]),
        (F0, 'f0 = { dist = "norm", loc = { file = "no.csv", column = "x" } }', ["no.csv"]),
        (F1, 'f1 = { dist = "norm" }', ["mote", "f1", "f0"]),
        (F1, 'f1 = { dist = "expon" }', ["mote", "support"]),
        ("6.3109", "0", ["detector.threshold", "greater than 0"]),
        ("6.3109", "inf", ["detector.threshold"]),
        ("6.3109", "true", ["detector.threshold"]),
        ("6.3109", "0.5", ["out of order", "threshold"]),
        ("0.27 }", "0.27 }, { below = 0.9, rate = 0.1 }", ["out of order", "below"]),
        ("0.27 }", "0.27 }, { below = 0.5, rate = 0.4 }", ["out of order", "rate"]),
        ("0.27", "0", ["levels[#1].rate"]),
        ("0.27", "1.2", ["levels[#1].rate"]),
        (LEVELS, "", ["needs the key 'levels'"]),
        (LEVELS, "levels = []", ["levels", "empty"]),
        ('"cusum-ac"', '"cusum"', ["'levels'", "belongs to cusum-ac"]),
        ('"cusum-ac"', '"cusum_ac"', ["'cusum_ac'", "'cusum-ac'"]),
        ("count = 3", "count = 0", ["count"]),
        ("count = 3", "count = 1e12", ["1,000,000,000,000", "Lower count"]),
        ("count = 3", "count = 3\nrates = [0.2, 0.1]", ["sensors['mote'].rates", "2 entries"]),
        ("count = 3", "count = 3\nrates = [[0.2, 0.1, 7]]", ["sensors['mote'].rates", "not 7"]),
        ("[detector]", f'[[sensors]]\nname = "mote-1"\n{F0}\n{F1}\n[detector]', ["'mote-1' is used twice"]),
        ("[[sensors]]", "[sensors]", ["sensors", "[[name]]"]),
        ("slot = 60", "slot = 0", ["change.slot"]),
        ("seed = 1", "seed = -1", ["seed"]),
        ("seed = 1", "seed = = 1", ["line 3"]),
        ("seed = 1", "seed = " + "[" * 5000 + "]" * 5000, ["nested"]),
        ("version = 1", "version = 2", ["newer", "Upgrade"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_is_refused_by_name(edited, old, new, words):
    path = edited(old, new)
    with pytest.raises(ScenarioError) as refusal:
        build_network(Scenario.load(path))
    message = str(refusal.value)
    assert message.startswith(str(path))
    assert all(word in message for word in words), message


def test_a_missing_file_suggests_an_example():
    with pytest.raises(ScenarioError, match="Did you mean 'paper'"):
        Scenario.load("papr")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_load(tmp_path, encoding):
    (tmp_path / "s.toml").write_text(PAPER, encoding=encoding, newline="\r\n")
    assert Scenario.load(tmp_path / "s.toml") == Scenario.load("paper")


@pytest.mark.parametrize(
    "loc", ["[0.4, 0.6, 0.8]", "{ from = 0.4, to = 0.8 }", '{ file = "s.csv", column = "d" }']
)
def test_a_parameter_may_vary_and_survives_saving_elsewhere(edited, tmp_path, loc):
    (tmp_path / "s.csv").write_text("name,d\na,0.4\nb,0.6\nc,0.8\n")
    Scenario.load(edited("loc = 0.5", f"loc = {loc}")).save(tmp_path / "deep" / "copy.toml")
    laws = build_sensors(Scenario.load(tmp_path / "deep" / "copy.toml")).laws
    assert laws.divergences()[0] == pytest.approx(np.array([0.4, 0.6, 0.8]) ** 2 / 2)


@pytest.mark.parametrize("name", testbed.examples())
def test_examples_are_saved_as_they_were_written(tmp_path, name):
    Scenario.load(name).save(tmp_path / "copy.toml", comment="two\nlines")
    assert tomllib.loads((tmp_path / "copy.toml").read_text()) == tomllib.loads(testbed.examples()[name])


def test_frozen_laws_and_awkward_names_can_be_saved(tmp_path):
    name = 'pump "7" \\ é # x'
    scenario = Scenario(sensors=[{"name": name, "f0": stats.gamma(2, scale=3), "f1": stats.gamma(2, 0, 4)}])
    scenario.save(tmp_path / "s.toml")
    (group,) = Scenario.load(tmp_path / "s.toml").to_dict()["sensors"]
    assert group["name"] == name
    assert group["f1"].items() >= {"dist": "gamma", "a": 2, "scale": 4}.items()


def test_a_group_may_have_its_own_rates(edited):
    network = build_network(Scenario.load(edited("count = 3", "count = 3\nrates = [[0.1, 0.2, 1]]")))
    assert network.scheme.table[1].quiet_before == pytest.approx([0.9, 0.8, 0])


def test_a_detector_is_needed_only_to_run():
    bare = Scenario.load("paper").replace(detector=None)
    assert build_sensors(bare).network_size == 3
    with pytest.raises(ScenarioError, match=r"paper: .*\[detector\].*testbed design"):
        build_network(bare)
