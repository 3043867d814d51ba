import csv

import pytest

import testbed
from testbed.designs import paper


@pytest.fixture(scope="module")
def reproduced(tmp_path_factory):
    """On fewer points than the command's."""
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paper, "ARLFAS", (1e3, 1e4))
        patch.setattr(paper, "RATES", (0.1,))
        patch.chdir(folder)
        (folder / "paper").write_text("not the bundled example")
        return folder, testbed.reproduce(folder, runtime="local")


def test_delays_match_independent_figures(reproduced):
    """CuSum's is from R's spc, and the others from a grid solver good to 0.3%."""
    result = reproduced[1]
    at_10_000 = [
        row["delay"] for row in result.delay_by_arlfa if row["arlfa"] == pytest.approx(1e4, rel=1e-3)
    ]
    assert at_10_000 == pytest.approx([19.333747, 20.27, 20.82], rel=3e-3)
    adaptive, random, _ = result.delay_by_rate
    assert 19.34 < adaptive["delay"] <= 26.75
    assert adaptive["send_rate"] <= 0.1
    assert random["delay"] == pytest.approx(132.1, rel=3e-3)


def test_the_claims_give_our_figures_where_they_differ(reproduced):
    ours = {claim["claim"]: claim["ours"] for claim in reproduced[1].claims}
    assert ours["Gap to CuSum at rate 0.4"] == "1.49 slots"
    assert ours["Feedback in example 1"].startswith("0.19 and 0.17")


def test_each_trace_ends_at_its_first_alarm(reproduced):
    for scheme, sends_all in (("cusum", True), ("cusum-ac", False)):
        rows = [row for row in reproduced[1].trace if row["scheme"] == scheme]
        assert [row["slot"] for row in rows if row["statistic"] >= 4.5] == [len(rows)]
        assert len(rows) >= 60
        assert all(row["sent"] for row in rows) is sends_all


@pytest.mark.parametrize("name", ["trace", "delay_by_arlfa", "delay_by_rate"])
def test_each_plot_comes_with_its_table(reproduced, name):
    folder, result = reproduced
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        thresholds = [float(row["threshold"]) for row in csv.DictReader(file)]
    assert thresholds == [row["threshold"] for row in getattr(result, name)]


def test_the_page_draws_its_three_plots(reproduced, drawn):
    assert drawn(reproduced[0] / "report.html").locator(".chart .js-plotly-plot").count() >= 3
