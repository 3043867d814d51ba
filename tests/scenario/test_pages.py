"""The examples on the pages about scenarios, worlds and comparisons."""

import re

import pytest

import testbed
from tests.manual import blocks


@pytest.mark.parametrize("page", ["scenarios", "world", "comparing"])
def test_python_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in blocks(f"docs/{page}.md", "python"):
        exec(code, {})
        printed = capsys.readouterr().out
        assert printed
        assert all(said in printed for said in re.findall(r"^print.*  # (.*)", code, re.M))


def test_the_world_runs_quietly_until_its_change(tmp_path):
    (tmp_path / "s.toml").write_text(blocks("docs/world.md", "toml")[0])
    assert 200 <= testbed.run(tmp_path / "s.toml", slots=260, runtime="local").alarms[0] < 252
