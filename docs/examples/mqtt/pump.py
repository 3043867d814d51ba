"""A made-up pump, which prints a JSON message for each second.

python pump.py history    two quiet hours, at once
python pump.py live       for ever, as it happens; after half a minute its bearing runs hot
"""

import itertools
import json
import random
import sys
import time
from collections.abc import Iterator
from math import inf

LEVELS = {"temp": (61.0, 0.3), "amps": (4.2, 0.05), "flow": (32.0, 0.4)}
"""Each channel's mean and noise."""


def messages(start: int, hot_from: float = inf) -> Iterator[dict[str, float]]:
    noise, wander = random.Random(hot_from), dict.fromkeys(LEVELS, 0.0)
    for second in itertools.count():
        message: dict[str, float] = {"time": start + second}
        for name, (mean, size) in LEVELS.items():
            wander[name] = 0.5 * wander[name] + noise.gauss(0, size)
            message[name] = round(mean + wander[name] + 2.0 * (name == "temp" and second >= hot_from), 3)
        yield message


if __name__ == "__main__":
    now = int(time.time())
    if sys.argv[1:] == ["history"]:
        print(*map(json.dumps, itertools.islice(messages(now - 7200), 7200)), sep="\n")
    else:
        for message in messages(now + 1, hot_from=30):
            time.sleep(max(message["time"] - time.time(), 0))
            print(json.dumps(message), flush=True)
