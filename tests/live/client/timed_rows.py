"""Readings with times, as files and pipes."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

import testbed
from tests.live.harness import MOTES, essence, readings

START = 1_700_000_000
SUMS = {"scheme": "running-sums", "threshold": 2.0, "step": 1.5}
CENSORED = {"scheme": "censored", "threshold": 3.0, "rate": 0.3}
WIDE, LONG = "time," + ",".join(MOTES) + "\n", "time,id,x\n"


def wide_lines(slots=200, start=START):
    """A row a second, with some twice in a second, and a hole of half a minute."""
    random = np.random.default_rng(3)
    seconds = np.sort(np.append(np.arange(slots), random.choice(slots, slots // 10)))
    times = start + seconds + 30 * (seconds >= slots // 2) + random.uniform(0.3, 0.7, seconds.size)
    cells = (["" if np.isnan(x) else f"{x:.4f}" for x in row] for row in readings(times.size))
    return [f"{time:.3f},{','.join(row)}\n" for time, row in zip(np.sort(times), cells, strict=True)]


def delayed(lines, most):
    """In order of arrival, when each line is under way for up to `most` seconds."""
    times = np.array([float(line.split(",")[0]) for line in lines])
    return [lines[at] for at in np.argsort(times + np.random.default_rng(5).uniform(0, most, times.size))]


def untimed(result):
    """A pipe's result spells its times in ISO 8601, and not as a file does."""
    keys = essence(result)
    return keys | {"episodes": [episode | {"time": None} for episode in keys["episodes"]]}


def replayed(scenario, folder, header, lines):
    (path := folder / "replayed.csv").write_text(header + "".join(lines))
    result = testbed.replay(scenario, path, period="1s", runtime="local")
    assert result.alarms
    return result


@contextmanager
def piped(to, header, **options):
    """A feed that reads a pipe. Gives a function that writes lines; its `end` gives the feed's result."""
    outlet, inlet = os.pipe()
    with ThreadPoolExecutor(1) as thread, open(inlet, "w") as pipe:  # noqa: PTH123
        feed = thread.submit(testbed.feed, f"/dev/fd/{outlet}", to=to, **{"retry_seconds": 60} | options)

        def write(lines):
            pipe.writelines(lines)
            pipe.flush()

        write.end = lambda: pipe.close() or feed.result(120)
        write([header])
        yield write
    os.close(outlet)
