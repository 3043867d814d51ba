"""A run's result in words, for the terminal and the page alike."""

from typing import Any

from testbed.results.result import Detection, Episode, RunResult

_MOST_EPISODES = 8


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(result: RunResult) -> str:
    alarms, found = result.alarms, result.detection
    if found and found.alarm_slot and found.delay:
        return (
            f"Alarm at slot {found.alarm_slot:,}: the change at slot {found.change_slot:,} "
            f"was detected with a delay of {count(found.delay, 'slot')}."
        )
    if not alarms:
        return f"No alarm in {count(result.slots, 'slot')}."
    kind = "false alarm" if found else "alarm"
    if len(alarms) == 1:
        return f"{kind.capitalize()} at slot {alarms[0]:,}."
    return f"{count(len(alarms), kind)}, the first at slot {alarms[0]:,}."


def facts(result: RunResult, with_episodes: bool = True) -> list[tuple[str, str]]:
    """Label and text. An empty label continues the line above."""
    packets = result.packets
    where = f"on {count(len(result.actors), 'Ray actor')}, " if result.actors else ""
    network = f"{count(result.sensors, 'sensor')}, {result.scheme}, seed {result.seed}"
    lines = [("Run", f"{network}; {count(result.slots, 'slot')} {where}in {result.seconds:.3g} s")]
    if result.interrupted:
        lines.append(("", "interrupted: these are the figures so far"))
    if result.detection:
        lines.append(("Change", _change(result.detection, result.slots)))
    is_told = (
        result.detection and result.alarms == [result.detection.alarm_slot] and not result.episodes[0].drivers
    )
    if with_episodes and result.alarms and not is_told:
        lines += _episodes(result)
    lines.append(
        ("Packets", f"{packets.sent:,} sent (rate {result.send_rate:.3g}), {packets.bytes_up:,} bytes")
    )
    if packets.missing:
        lines.append(("", f"{count(packets.missing, 'reading')} missing or impossible"))
    lines.append(("Feedback", f"{count(packets.feedback, 'broadcast')}, {packets.bytes_down:,} bytes"))
    if len(result.strategy_slots) > 1:
        shares = (f"{slots:,} under {index}" for index, slots in enumerate(result.strategy_slots))
        lines.append(("Strategies", f"slots: {', '.join(shares)}"))
    lines += _link(result)
    if result.latency_ms:
        lines.append(("Latency", f"{result.latency_ms.p50:g} ms median, {result.latency_ms.p99:g} ms p99"))
    if result.energy.battery_days:
        uses = ", ".join(f"{joules:.3g} J {use}" for use, joules in result.energy.joules.items() if joules)
        lines.append(("Energy", f"{uses}; a battery lasts {result.energy.battery_days:,.0f} days"))
    return lines


def _change(found: Detection, slots: int) -> str:
    early = f"{count(found.false_alarms, 'false alarm')} before it"
    if found.alarm_slot:
        return f"at slot {found.change_slot:,}, estimated at {found.began:,}; {early}"
    fate = "not reached" if slots < found.change_slot else "not detected"
    if found.last_changed and slots >= found.last_changed:
        fate = f"passed unseen after {count(found.last_changed - found.change_slot + 1, 'slot')}"
    return f"at slot {found.change_slot:,}, {fate}; {early}"


def _episodes(result: RunResult) -> list[tuple[str, str]]:
    episodes = result.episodes
    lines = [("Alarms", f"{len(result.alarms):,} in {count(len(episodes), 'episode')}")]
    lines += [("", _episode(episode, result.detection)) for episode in episodes[:_MOST_EPISODES]]
    if len(episodes) > _MOST_EPISODES:
        lines.append(("", f"and {len(episodes) - _MOST_EPISODES:,} more"))
    return lines


def _episode(episode: Episode, found: Detection | None) -> str:
    text = f"slot {episode.first:,}"
    if episode.alarms > 1:
        text = f"slots {episode.first:,} to {episode.last:,} ({episode.alarms:,} alarms)"
    if episode.time:
        text += f" at {episode.time}"
    if found and found.is_false(episode):
        text += ", false"
    text += f", began about slot {episode.began:,}"
    return f"{text}, driven by {drivers(episode)}" if episode.drivers else text


def drivers(episode: Episode) -> str:
    ways = episode.directions
    text = ", ".join(f"{name} (went {ways[name]})" if name in ways else name for name in episode.drivers)
    if accepted := ", ".join(f"{name} at slot {slot:,}" for name, slot in episode.accepted.items()):
        text += f"; accepted a new normal for {accepted}"
    return text


def score_tables(result: Any, most_events: int) -> tuple[list[list[str]], list[list[str]]]:
    """A replay against its labels: each event, and the totals beside those on every reading."""

    def found(event: Any) -> str:
        if not event.delay:
            return "missed"
        return f"{event.delay:,}" + ("" if event.own_episode else " (in an earlier episode)")

    def totals(score: Any) -> dict[str, str]:
        return {
            "Events found": f"{len(score.events) - score.missed:,} of {len(score.events):,}",
            "With an episode of their own": f"{sum(event.own_episode for event in score.events):,}",
            "False alarms": f"{score.false_alarms:,}",
            "False episodes": f"{score.false_episodes:,}",
            "Quiet rows in alarm": "-" if score.flood is None else f"{score.flood:.1%}",
            "Send rate before the first event": "-"
            if score.quiet_send_rate is None
            else f"{score.quiet_send_rate:.3g}",
            "Packets": f"{score.sent:,}",
        }

    scores = [score for score in (result.labels, result.full_rate) if score]
    events = [["Event", "Delay", "Delay on every reading"][: len(scores) + 1]]
    for same in list(zip(*(score.events for score in scores), strict=True))[:most_events]:
        events.append([f"rows {same[0].first:,} to {same[0].last:,}", *map(found, same)])
    columns = [totals(score) for score in scores]
    header = ["", result.scheme, "On every reading"][: len(scores) + 1]
    return events, [header, *([row, *(column[row] for column in columns)] for row in columns[0])]


def _link(result: RunResult) -> list[tuple[str, str]]:
    if not (link := result.link):
        return []

    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{n:,} {fate.replace('_', ' ')}" for fate, n in counts.items() if n) or "none"

    lines = [("Link", f"{result.packets.delivered:,} packets delivered; dropped: {listed(link.dropped)}")]
    lines.append(("", f"broadcasts at each sensor: {listed(link.feedback)}"))
    if link.delay_ms:
        lines.append(("", f"simulated delay {link.delay_ms.p50:g} ms median, {link.delay_ms.p99:g} ms p99"))
    if link.dead_sensors:
        lines.append(("", f"{count(link.dead_sensors, 'sensor')} died"))
    return lines
