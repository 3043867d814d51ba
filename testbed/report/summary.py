"""A run's result in words, for the terminal and the page alike."""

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


def facts(result: RunResult) -> list[tuple[str, str]]:
    """Label and text. An empty label continues the line above."""
    packets = result.packets
    where = f"on {count(len(result.actors), 'Ray actor')}, " if result.actors else ""
    network = f"{count(result.sensors, 'sensor')}, {result.scheme}, seed {result.seed}"
    lines = [("Run", f"{network}; {count(result.slots, 'slot')} {where}in {result.seconds:.3g} s")]
    if result.interrupted:
        lines.append(("", "interrupted: these are the figures so far"))
    if result.detection:
        lines.append(("Change", _change(result.detection, result.slots)))
    if result.alarms and not (result.detection and result.alarms == [result.detection.alarm_slot]):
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
    if found and episode.last < found.change_slot:
        text += ", false"
    text += f", began about slot {episode.began:,}"
    return f"{text}, driven by {', '.join(episode.drivers)}" if episode.drivers else text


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
