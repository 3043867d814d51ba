import numpy as np
import pytest

from testbed import InputError, Scenario, ScenarioError
from testbed.analysis.sweep.grid import as_grid, parse_grid, points_of, scenario_at, sharing_false_alarms


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("4, 5.5,1e3", [4, 5.5, 1000.0]),
        ("0:0.3:0.1", [0.0, 0.1, 0.2, 0.3]),
        ("1:10:4", [1, 5, 9]),
        ("3:1:-1", [3, 2, 1]),
        ("cusum,cusum-ac", ["cusum", "cusum-ac"]),
        (".5,0.6", [0.5, 0.6]),
        ("true,false", [True, False]),
        ('"a:b"', ["a:b"]),
        ("{ enter = 0.1, leave = 0.5 }, [1, 2]", [{"enter": 0.1, "leave": 0.5}, [1, 2]]),
    ],
)
def test_values_are_read_as_written(text, values):
    found = parse_grid([f"key={text}"])["key"]
    assert found == values
    assert list(map(type, found)) == list(map(type, values))


@pytest.mark.parametrize(
    "option",
    [
        "key",
        "=1",
        "key=",
        "key=1:2",
        "key=1:2:0",
        "key=2:1:1",
        "key=0:1e30:1",
        "key=nan:1:1",
        "key=[1,",
        "key=1,nan",
        "key=2026-01-01",
        "key=,",
    ],
)
def test_a_bad_option_is_refused(option):
    with pytest.raises(InputError, match=r"`vary`|no values"):
        as_grid(parse_grid([option]))


def test_a_key_given_twice_or_a_huge_grid_is_refused():
    with pytest.raises(InputError, match="twice"):
        parse_grid(["seed=1", "seed=2"])
    with pytest.raises(InputError, match="1,000,000 points"):
        as_grid({"a": range(1000), "b": range(1000)})
    with pytest.raises(InputError, match="limit"):
        as_grid({"a": range(10**12)})


def test_the_last_key_changes_fastest():
    points = points_of(as_grid({"a": np.array([1, 2]), "b": ("x", "y")}))
    assert [tuple(point.values()) for point in points] == [(1, "x"), (1, "y"), (2, "x"), (2, "y")]


def changed(**point):
    return scenario_at(Scenario.load("mixed"), point)


@pytest.mark.parametrize(
    ("key", "counts"),
    [
        ("sensors.geiger.count", [2, 7, 1]),
        ("sensors['geiger'].count", [2, 7, 1]),
        ("sensors.3.count", [2, 1, 7]),
        ("sensors.count", [7, 7, 7]),
    ],
)
def test_a_group_goes_by_name_or_place_or_all_at_once(key, counts):
    assert [group.count for group in changed(**{key: 7}).sensors] == counts


def test_a_key_may_be_deep_or_absent_from_the_file():
    scenario = changed(**{"detector.levels.1.rate": 0.5, "link.feedback.loss": 0.1})
    assert (scenario.detector.levels[0].rate, scenario.detector.levels[0].below) == (0.5, 1.0)
    assert scenario.link.feedback.loss == 0.1


def test_each_scheme_takes_only_its_own_keys():
    detector = changed(**{"detector.scheme": "random", "detector.rate": 0.2}).to_dict()["detector"]
    assert detector == {"scheme": "random", "threshold": 4.0, "rate": 0.2}


@pytest.mark.parametrize(
    ("key", "cure"),
    [
        ("detector.treshold", "Did you mean 'threshold'"),
        ("sensors.gieger.count", "Did you mean 'geiger'"),
        ("sensors.0.count", "count from 1 to 3"),
        ("detector.threshold.low", "End the key before it"),
        ("a." * 5000 + "b", "too long"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_key_gets_its_cure(key, cure):
    with pytest.raises(ScenarioError, match=cure):
        changed(**{key: 2})


def test_a_true_law_starts_from_the_assumed_one():
    point = {"sensors.true_f1.scale": 2.0, "sensors.f1.loc": 0.7}
    (group,) = scenario_at(Scenario.load("paper"), point).to_dict()["sensors"]
    assert group["true_f1"] == {"dist": "norm", "loc": 0.7, "scale": 2.0}


@pytest.mark.parametrize(
    ("key", "shared"),
    [
        ("change", True),
        ("change.norm", True),
        ("sensors.true_f1.loc", True),
        ("sensors['affected'].affected", True),
        ("sensors.affected.count", False),
        ("sensors.1.true_f0.loc", False),
        ("sensors.f1.loc", False),
        ("noise.shared", False),
    ],
)
def test_only_keys_of_the_change_share_false_alarms(key, shared):
    named = scenario_at(Scenario.load("paper"), {"sensors.1.name": "affected"})
    sets = sharing_false_alarms(named, {key: [1, 2], "seed": [5, 6]})
    if shared:
        assert sets == [({"seed": 5}, [0, 2]), ({"seed": 6}, [1, 3])]
    else:
        assert [numbers for _, numbers in sets] == [[0], [1], [2], [3]]
