"""Every scheme and public function explains its parameters, and has an example that works."""

import doctest
import inspect

import pytest

import testbed
from testbed.core.schemes import BUILT_IN
from testbed.plugins import registry

PUBLIC = {name: getattr(testbed, name) for name in testbed.__all__}
DOCUMENTED = BUILT_IN | {name: member for name, member in PUBLIC.items() if inspect.isfunction(member)}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_parameters_are_explained_and_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {})
    text = inspect.getdoc(DOCUMENTED[name])
    parameters = inspect.signature(DOCUMENTED[name]).parameters.keys() - {"sensors"}
    assert [parameter for parameter in parameters if f"    {parameter}: " not in text] == []
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
