"""The pages, in headless Chromium. The paper's is opened in tests/api/test_reproduce.py."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import testbed
from tests.live.harness import ANY_PORT, SHIFT, motes

HOSTILE = "<img src=x onerror=alert(1)><b>$x^$"
X_RANGES = "[...document.querySelectorAll('.js-plotly-plot')].map((plot) => plot.layout.xaxis.range)"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A folder with the pages of a fit and of its replay."""
    folder, random = tmp_path_factory.mktemp("pages"), np.random.default_rng(3)
    fault = np.arange(700) >= 600
    table = {"time": pd.date_range("2025-01-06", periods=700, freq="min"), "fault": fault.astype(int)}
    table |= {HOSTILE: random.normal(5 * fault, 1), "calm": random.normal(size=700)}
    pd.DataFrame(table).to_csv(folder / "log.csv", index=False)
    options = {"train": "1:400", "ignore": ["fault"], "arlfa": 500, "rate": 0.2}
    fitted = testbed.fit(folder / "log.csv", **options, report=folder / "fit.html")
    testbed.replay(fitted.scenario, folder / "log.csv", labels="fault", runtime="local", out=folder)
    return folder


def test_the_replay_page_names_the_sensor_as_text_and_its_plots_zoom_together(drawn, recording):
    page = drawn(recording / "report.html")
    expect(page.locator("h3", has_text=HOSTILE)).to_have_count(1)
    expect(page.locator(".xtick", has_text="2025-01-06").first).to_be_visible()
    whole = page.evaluate(X_RANGES)[0]
    (plot := page.locator(".js-plotly-plot").first).scroll_into_view_if_needed()
    box = plot.bounding_box()
    page.mouse.move(box["x"] + 400, box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + 600, box["y"] + 60, steps=3)
    page.mouse.up()
    page.wait_for_function(f"() => {X_RANGES}.every(([first]) => first > 100)")
    zoomed, *others = page.evaluate(X_RANGES)
    assert others == [zoomed] * len(others) != []
    assert zoomed[1] - zoomed[0] == pytest.approx(200 / 980 * (whole[1] - whole[0]), rel=0.1)
    page.get_by_role("button", name="Show").last.click()
    page.wait_for_function(f"() => {X_RANGES}.every(([first]) => first === 501)")
    assert page.errors == []


def test_the_fit_page_plots_each_column_on_a_phone(drawn, recording):
    page = drawn(recording / "fit.html", 390)
    assert {HOSTILE, "calm"} <= set(page.locator("h2").all_inner_texts())
    assert page.locator(".js-plotly-plot").count() == 4


def test_the_compare_page_gives_the_arlfa_reached_and_labels_its_log_axes(drawn, tmp_path):
    options = {"schemes": ["cusum", "random"], "trials": 100, "runtime": "local", "out": tmp_path}
    result = testbed.compare("paper", arlfa=[30, 1000], **options)
    page = drawn(tmp_path / "compare.html", 390)
    assert all(f"{row['arlfa']:,.0f}" in page.inner_text("body") for row in result.rows[-1:])
    assert "log scale)" in "".join(page.locator(".xtitle").all_text_contents())
    assert "100" in page.locator(".xtick").all_text_contents()


def test_the_sweep_page_plots_the_arlfa(drawn, tmp_path):
    testbed.sweep("paper", {"detector.threshold": [3, 5, 8]}, runtime="local", out=tmp_path)
    page = drawn(tmp_path / "sweep.html")
    assert "ARLFA reached (log scale)" in page.locator(".ytitle").all_text_contents()


def test_an_incident_appears_on_the_live_page_and_a_lost_server_is_said(visit, tmp_path):
    (tmp_path / "token").write_text("sesame")
    security = testbed.Security(token_file=tmp_path / "token")
    scenario = motes({"scheme": "any-sensor", "threshold": 5.0}).replace(sensors=[{"name": HOSTILE, **SHIFT}])
    with testbed.serve(scenario, listen=ANY_PORT, http=ANY_PORT, security=security) as server:
        page = visit(server.page_url)
        expect(page.get_by_role("status")).to_have_text("This server needs a token.")
        page.errors.clear()
        page.get_by_label("Token").fill("sesame")
        page.get_by_role("button").click()
        with testbed.SensorClient(server.address, [HOSTILE], security=security) as client:
            client.send([0.0])
            expect(page.get_by_role("status")).to_have_text("All quiet.")
            client.send([30.0])
            expect(page.get_by_role("status")).to_contain_text(f"Incident 1 is open: {HOSTILE}")
            expect(page.locator("#incidents .bad")).to_contain_text(HOSTILE)
            expect(page.locator("#chart .scatterlayer path").first).to_be_attached()
        assert page.errors == []
    expect(page.get_by_role("status")).to_contain_text("Lost the server.")
