"""Laws given as SciPy's objects or by lists, against SciPy's own figures."""

import numpy as np
import pytest
from ray import cloudpickle
from scipy import integrate, stats

import testbed
from testbed import Scenario, ScenarioError
from testbed.core.sensors import SensorBank
from testbed.scenario.build import build_network
from testbed.scenario.origin import Origin

EDGES = np.array([0, 0.5, 2, 3])


def scenario(f0, f1=None, **keys):
    group = {"name": "s", "count": 2, "f0": f0, "f1": f1 or stats.norm(1)} | keys
    return Scenario(sensors=[group], detector={"scheme": "censored", "rate": 0.3, "threshold": 2.0})


def drawn(given, slots=50):
    return SensorBank(build_network(given)).draw(np.arange(1, slots + 1))


def contaminated(mu):
    return stats.Mixture([stats.Normal(mu=mu), stats.Normal(mu=mu, sigma=3.0)], weights=[0.9, 0.1])


def truncated(mu):
    return stats.truncate(stats.Normal(mu=mu), lb=-1, ub=3)


@pytest.mark.parametrize(
    ("new", "classic"),
    [
        (lambda: stats.Normal(), {"dist": "norm", "loc": 0, "scale": 1}),
        (lambda: stats.Normal(mu=[1, 2], sigma=3), {"dist": "norm", "loc": [1, 2], "scale": [3, 3]}),
        (lambda: stats.Uniform(a=1, b=4), {"dist": "uniform", "loc": 1, "scale": 3}),
        (
            lambda: 2 * stats.make_distribution(stats.t)(df=5) + 1,
            {"dist": "t", "df": 5, "loc": 1, "scale": 2},
        ),
    ],
)
def test_a_new_object_becomes_the_named_law_that_it_equals(new, classic):
    assert scenario(new()).to_dict()["sensors"][0]["f0"] == classic


@pytest.mark.parametrize("law", [contaminated, truncated])
def test_other_new_objects_are_drawn_and_weighed_as_they_say(law):
    f0, f1 = law(0.0), law(1.0)
    given = scenario(f0, f1)
    origin, laws = Origin.of(given), build_network(given).sensors.laws
    readings = drawn(given, 500)
    assert stats.kstest(readings.ravel(), f0.cdf).pvalue > 0.001
    assert laws.llr(readings) == pytest.approx(f1.logpdf(readings) - f0.logpdf(readings))
    x = np.linspace(*f1.icdf(np.array([1e-12, 1 - 1e-12])), 4001)
    divergence = integrate.simpson(f1.pdf(x) * (f1.logpdf(x) - f0.logpdf(x)), x=x)
    assert laws.divergences()[0] == pytest.approx(divergence, rel=1e-3)
    shipped = cloudpickle.loads(cloudpickle.dumps(build_network(given)))
    assert (SensorBank(shipped).draw(np.arange(1, 9)) == readings[:8]).all()
    assert Origin.of(given) == origin == Origin.of(scenario(law(0.0), law(1.0)))


def test_stored_work_tells_two_wrapped_laws_apart():
    assert Origin.of(scenario(truncated(0.0))) != Origin.of(scenario(truncated(0.1)))


def test_a_mirrored_law_is_not_taken_for_the_one_that_it_mirrors():
    mirrored = -1 * stats.make_distribution(stats.gamma)(a=2)
    assert drawn(scenario(stats.norm(), true_f0=mirrored)).max() < 0


def test_a_norm_counts_in_a_mixtures_standard_deviations():
    given = scenario(stats.norm(), true_f0=contaminated(0.0)).replace(change={"norm": 1})
    assert build_network(given).world.spreads == pytest.approx(np.sqrt(0.9 + 0.1 * 9))


@pytest.mark.parametrize(
    "law",
    [
        lambda n: stats.rv_histogram(([3, 5, n], EDGES), density=False),
        lambda n: stats.rv_histogram(([3, 5, n], EDGES), density=True)(loc=1, scale=2),
        lambda n: stats.rv_discrete(values=([0, 1.5, 7], [0.1, 0.9 - n / 10, n / 10])),
        contaminated,
    ],
    ids=["counts", "densities", "values", "mixture"],
)
def test_a_saved_law_is_the_same_law(law, tmp_path):
    given = scenario(law(1), law(4))
    given.save(tmp_path / "s.toml")
    loaded = Scenario.load(tmp_path / "s.toml")
    assert loaded == given != scenario(law(2), law(4))
    assert (drawn(loaded) == drawn(given)).all()
    assert Scenario(**loaded.to_dict()) == loaded


def test_a_law_with_no_form_in_a_file_says_what_to_do(tmp_path):
    with pytest.raises(ScenarioError, match=r"true_f0: only laws.*rv_histogram"):
        scenario(stats.norm(), true_f0=stats.Mixture([truncated(0.0)])).save(tmp_path / "s.toml")
    assert not list(tmp_path.iterdir())


def test_a_listed_law_has_the_figures_of_its_named_twin():
    listed = ({"dist": "discrete", "values": [0, 1], "weights": weights} for weights in ([3, 1], [2, 3]))
    found, twin = map(testbed.evaluate, (scenario(*listed), scenario(*map(stats.bernoulli, (0.25, 0.6)))))
    assert (found.arlfa, found.delay) == pytest.approx((twin.arlfa, twin.delay), rel=1e-3)


NORMAL = {"dist": "norm"}


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (np.zeros(9), r"f0: a ndarray is not a law.*rv_histogram\(numpy"),
        (stats.gaussian_kde([1, 2, 4]), "a gaussian_kde is not a law"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        (lambda x: x, r"a function is not a law.*scipy.stats.norm\(1, 2\)"),
        (stats.gamma, r"Call it, as in scipy.stats.gamma\(a\)"),
        (stats.Normal, "class of laws"),
        (stats.Normal(sigma=-1), "impossible parameters"),
        (stats.truncate(stats.Normal(mu=[0, 1]), lb=0), "arrays for parameters"),
        ({"dist": stats.norm(1)}, "dist: .*Give it in place of the whole table"),
        ("norm", "must be a table"),
        ({"dist": 3}, "must name a scipy.stats law"),
        ({"dist": "empirical"}, "Did you mean 'histogram'"),
        ({"dist": "histogram", "edges": [0, 1, 1], "counts": [1, 1]}, "rising"),
        ({"dist": "histogram", "edges": [0, 1, 2], "counts": [1]}, "f0: counts must have 2 numbers"),
        ({"dist": "histogram", "edges": [0, 1], "counts": 1}, "counts must be a list"),
        ({"dist": "histogram", "edges": [0, 1]}, "either counts or densities"),
        ({"dist": "discrete", "values": [1, 1], "weights": [1, 1]}, "once"),
        ({"dist": "discrete", "values": [1, 2], "weights": [2, -1]}, "not be negative"),
        ({"dist": "mixture"}, "needs parts"),
        ({"dist": "mixture", "parts": [NORMAL] * 101}, "at most 100"),
        ({"dist": "mixture", "parts": [NORMAL, {"dist": "poisson", "mu": 1}]}, "must be continuous"),
        ({"dist": "mixture", "parts": [NORMAL | {"scale": -1}]}, "impossible parameters"),
        ({"dist": "mixture", "parts": [NORMAL], "weight": [1]}, "mixture has no parameter 'weight'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_anything_else_is_refused_in_words_that_fit(law, words):
    with pytest.raises(ScenarioError, match=words):
        build_network(scenario(law))
