"""The page about one run or replay: what happened, where and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from testbed.core.arrays import Floats
from testbed.report import run_chart
from testbed.report.chart import BLUE, GREEN, ORANGE, PALE, RED, Guide, Map, Panel, Series, shortened
from testbed.report.page import Section, write_page
from testbed.report.summary import drivers, facts, headline, score_tables
from testbed.results.account import Account
from testbed.results.close_up import CloseUp, Recorded, TraceKeeper, affected, stretch_of
from testbed.results.result import RunResult
from testbed.scenario.files import to_toml
from testbed.scenario.model import Scenario, source_of

_MOST_PLOTTED = 8
_MOST_LISTED = 20
_MOST_ROWS = 50
_MOST_SHADED = 100
_MOST_SCENARIO_CHARACTERS = 6000


@dataclass(frozen=True)
class RunPage:
    """Call it once the run's other files are written."""

    keeper: TraceKeeper
    recorded: Recorded | None = None

    def __call__(self, path: Path, scenario: Scenario, account: Account, result: RunResult) -> None:
        sections, behind = [], []
        if result.slots:
            from testbed.report.figures import save_chart

            close_up = CloseUp(account.network, result)
            close_up.look(path.with_name("trace.csv"), self.keeper.told, self.recorded)
            columns = [*dict.fromkeys(c for episode in close_up.episodes for c in close_up.behind(episode))]
            behind = close_up.ids[columns].tolist()
            sections += [*_episodes(result, close_up), *_plots(result, close_up, columns), *_labels(result)]
            panels = [run_chart.statistic(result), *_readings(result, close_up, columns)[:3]]
            save_chart(run_chart.over_slots(result, panels, close_up.times), path.with_suffix(""))
        sections += [
            Section("Figures", facts=facts(result, with_episodes=False)),
            _sensors(account, result, behind),
            _latency(account),
            _scenario(scenario),
        ]
        if remarks := [*getattr(result, "warnings", ()), *getattr(result, "notes", ())]:
            sections.insert(0, Section(facts=[("Note", remark) for remark in remarks[:_MOST_ROWS]]))
        write_page(path, Path(source_of(scenario)).name, _lead(result), sections)


def _lead(result: RunResult) -> str:
    """The headline, and when and where a recording's first episode was."""
    if result.detection or not result.episodes:
        return headline(result)
    first = result.episodes[0]
    named = drivers(replace(first, accepted={}))
    parts = [f"at {first.time}"] * bool(first.time) + [f"from {named}"] * bool(named)
    return headline(result) + f" It came {', '.join(parts)}." * bool(parts)


def _episodes(result: RunResult, close_up: CloseUp) -> list[Section]:
    if not result.episodes:
        return []
    listed = [*close_up.episodes, *(e for e in result.episodes[:_MOST_ROWS] if e not in close_up.episodes)]
    listed = sorted(listed[:_MOST_ROWS], key=lambda episode: episode.first)
    rows = [["First alarm", "Time", "Sensors", "Began about", "Last alarm", "Alarms"]]
    for episode in listed:
        named = drivers(episode)
        if not named and episode in close_up.episodes:
            sensors = close_up.ids[close_up.behind(episode)].tolist()
            named = ", ".join(close_up.network.roster[sensor] for sensor in sensors)
        is_false = result.detection and result.detection.is_false(episode)
        first = f"{episode.first:,}{' (false)' if is_false else ''}"
        counts = (f"{number:,}" for number in (episode.began, episode.last, episode.alarms))
        rows.append([first, episode.time or "", named, *counts])
    if not any(episode.time for episode in listed):
        rows = [[first, *rest] for first, _, *rest in rows]
    text = (
        "" if listed[0].drivers else "This scheme names no sensors, so these are the ones with most evidence."
    )
    if not listed[0].drivers and close_up.ids.size < result.sensors:
        text += f" Only the {close_up.ids.size} in the map were looked at."
    if len(listed) < len(result.episodes):
        text += f" Here are {len(listed)} of the {len(result.episodes):,} episodes; result.json has all."
    return [Section("Episodes", text, table=rows, zooms=[stretch_of(e, result.slots) for e in listed])]


def _labels(result: RunResult) -> list[Section]:
    if not (labels := getattr(result, "labels", None)):
        return []
    events, scores = score_tables(result, _MOST_ROWS)
    zooms = [(max(event.first - 100, 0), event.last + 100) for event in labels.events[:_MOST_ROWS]]
    return [Section("Labelled events", table=events, zooms=zooms), Section(table=scores)][not zooms :]


def _plots(result: RunResult, close_up: CloseUp, columns: Sequence[int]) -> list[Section]:
    panels = [
        run_chart.statistic(result),
        _map(result, close_up),
        *_readings(result, close_up, columns),
        *run_chart.traffic(result),
    ]
    text = "Drag across a plot to zoom them all, and double-click to zoom out."
    if close_up.slots.size < result.slots:
        text += " Single readings are drawn near the main episodes, and their range elsewhere."
    return [Section("What happened", text, chart=run_chart.over_slots(result, panels, close_up.times))]


def _readings(result: RunResult, close_up: CloseUp, columns: Sequence[int]) -> list[Panel]:
    """A panel for each sensor behind an episode. With no episode, for those that strayed furthest."""
    strayed = np.argsort(-np.abs(close_up.map.values()).max(axis=0), kind="stable")[:3].tolist()
    shaded = [Guide("episode", "x", e.first - 0.5, RED, until=e.last + 0.5) for e in result.episodes]
    guides = [*run_chart.known_changes(result), *(shaded if len(shaded) <= _MOST_SHADED else ())]
    gaps = np.flatnonzero(np.diff(close_up.slots) > 1) + 1

    def line(label: str, values: Floats, color: str) -> Series:
        x, y = np.insert(close_up.slots, gaps, close_up.slots[gaps]), np.insert(values, gaps, np.nan)
        return Series(label, x, shortened(y), kind="line", color=color)

    panels = []
    for column in columns[:_MOST_PLOTTED] or strayed:
        readings, sent = close_up.readings[:, column], close_up.sent[:, column]
        series = [line("reading", readings, BLUE), line("forecast", close_up.forecasts[:, column], GREEN)]
        title = close_up.network.roster[int(close_up.ids[column])]
        if sent.size and (sent | np.isnan(readings)).all():
            title += " (every reading was sent)"
        else:
            series.append(
                Series("sent", close_up.slots[sent], shortened(readings)[sent], kind="dots", color=ORANGE)
            )
        if close_up.slots.size < result.slots:
            low, high = (shortened(ends[:, column]) for ends in (close_up.lowest, close_up.highest))
            x, known = (np.arange(low.size) + 0.5) * close_up.width, ~np.isnan(low)
            series.insert(
                0, Series("range of readings", x[known], high[known], kind="band", low=low[known], color=PALE)
            )
        panels.append(Panel("slot", "reading", series, title=title, guides=guides, height=1.7))
    return panels


def _map(result: RunResult, close_up: CloseUp) -> Panel:
    strays, count = close_up.map, close_up.ids.size
    values = strays.values().T.round(1)
    edges = np.minimum(np.arange(values.shape[1] + 1) * strays.width, result.slots) + 0.5
    names = [close_up.network.roster[sensor] for sensor in close_up.ids.tolist()]
    which = "Every sensor" if count == result.sensors else f"{count} of the {result.sensors:,} sensors"
    title = (
        f"{which}: red where the last {strays.span} readings ran above their forecast, and blue where below"
    )
    panel = Panel("slot", "", title=title, map=Map(names, edges, values, strays.limit))
    return replace(
        panel,
        guides=[g for g in run_chart.known_changes(result) if g.until is None],
        height=min(0.4 + count / 6, 3.2),
    )


def _latency(account: Account) -> Section:
    if not account.latency.counts.any():
        return Section("Latency", "Not measured: no single packet crossed from one process to another.")
    text = "Measured from a sample leaving its sensor to the fusion center taking it in."
    return Section("Latency", text, chart=run_chart.latency(account.latency))


def _sensors(account: Account, result: RunResult, behind: Sequence[int]) -> Section:
    """Those behind an episode, then those that the change reached, then the busiest."""
    table, roster = account.by_sensor, account.network.roster
    reached = affected(account.network) & bool(result.detection)
    others = np.lexsort([-table["sent"], ~reached])[:_MOST_LISTED].tolist()
    rows = [["Sensor", "Sent", "Delivered", "Missing", "Bytes", "Send rate", ""]]
    for m in [*dict.fromkeys([*behind, *others])][:_MOST_LISTED]:
        counts = (f"{table[column][m]:,}" for column in ("sent", "delivered", "missing", "bytes_up"))
        roles = ["behind an episode"] * (m in behind) + ["affected"] * bool(reached[m])
        rows.append([roster[m], *counts, f"{table['send_rate'][m]:.3f}", ", ".join(roles)])
    text = "Those that matter, then the busiest; sensors.csv has all." if len(roster) > _MOST_LISTED else ""
    return Section("Sensors", text, table=rows)


def _scenario(scenario: Scenario) -> Section:
    text = to_toml(scenario.to_dict())
    if len(text) > _MOST_SCENARIO_CHARACTERS:
        return Section(
            "Scenario", "Cut short; result.json has all of it.", code=text[:_MOST_SCENARIO_CHARACTERS]
        )
    return Section("Scenario", code=text)
