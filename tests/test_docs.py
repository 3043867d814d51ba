"""The manual against the product."""

import re

import pytest

import testbed
from testbed.cli.app import build_app
from testbed.scenario.build import build_network
from tests.manual import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/pages.md"])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in blocks(page, "python"):
        exec(code, {})
    assert capsys.readouterr().out


def test_the_model_scenario_builds(tmp_path):
    (tmp_path / "s.toml").write_text(blocks("docs/scenarios.md", "toml")[0])
    assert build_network(testbed.Scenario.load(tmp_path / "s.toml")).size == 4


def test_the_public_names_are_those_documented():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    documented = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", text, re.M)))
    assert sorted(documented) == sorted(testbed.__all__)
    assert all(getattr(testbed, name) for name in documented)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_are_real(page):
    from typer.main import get_command

    text, commands = page.read_text(encoding="utf-8"), get_command(build_app()).commands
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for name, rest in re.findall(r"(?:^|`)testbed ([a-z]+)([^`\n|#&]*)", text, re.M):
        options = {flag for option in commands[name].params for flag in option.opts + option.secondary_opts}
        assert set(re.findall(r"--[a-z][a-z-]*", rest)) <= options | {"--help"}, (name, rest)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
