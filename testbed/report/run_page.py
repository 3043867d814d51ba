"""The page about one run."""

from pathlib import Path

import numpy as np

from testbed.report.page import Section, write_page
from testbed.report.summary import facts, headline
from testbed.results.account import Account
from testbed.results.result import RunResult
from testbed.scenario.files import to_toml
from testbed.scenario.model import Scenario, source_of

_MOST_SENSORS = 20
_MOST_SCENARIO_CHARACTERS = 6000


def write_run_page(path: Path, scenario: Scenario, account: Account, result: RunResult) -> None:
    sections = [Section(facts=facts(result)), _trace(account), _latency(account), _sensors(account)]
    write_page(path, Path(source_of(scenario)).name, headline(result), [*sections, _scenario(scenario)])


def _trace(account: Account) -> Section:
    title = "Statistic, strategy and packets"
    if not account.journal.slots:
        return Section(title, "No slot was run.")
    from testbed.report import figures, run_plots  # matplotlib loads only when a page is written

    with figures.figure(height=6) as drawn:
        run_plots.draw_trace(drawn, account.network, account.journal)
        return Section(title, "Every slot is in trace.csv.", svg=figures.svg(drawn))


def _latency(account: Account) -> Section:
    if not account.latency.counts.any():
        return Section("Latency", "Not measured: no single packet crossed from one process to another.")
    from testbed.report import figures, run_plots  # matplotlib loads only when a page is written

    with figures.figure(height=2.6) as drawn:
        run_plots.draw_latency(drawn, account.latency)
        text = "Measured from a sample leaving its sensor to the fusion center taking it in."
        return Section("Latency", text, svg=figures.svg(drawn))


def _sensors(account: Account) -> Section:
    table, roster = account.by_sensor, account.network.roster
    columns = ("sent", "delivered", "missing", "bytes_up")
    rows = [
        [roster[m], *(f"{table[column][m]:,}" for column in columns), f"{table['send_rate'][m]:.3f}"]
        for m in np.argsort(-table["sent"], kind="stable")[:_MOST_SENSORS].tolist()
    ]
    header = ["Sensor", "Sent", "Delivered", "Missing", "Bytes", "Send rate"]
    text = f"The {_MOST_SENSORS} busiest; sensors.csv has all." if len(roster) > _MOST_SENSORS else ""
    return Section("Sensors", text, table=[header, *rows])


def _scenario(scenario: Scenario) -> Section:
    text = to_toml(scenario.to_dict())
    if len(text) > _MOST_SCENARIO_CHARACTERS:
        return Section(
            "Scenario", "Cut short; result.json has all of it.", code=text[:_MOST_SCENARIO_CHARACTERS]
        )
    return Section("Scenario", code=text)
