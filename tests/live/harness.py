"""Scenarios, recordings, and a client that knows only the generated stubs."""

import json
import queue
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar

import grpc
import numpy as np

import testbed
from testbed.v1 import fusion_pb2 as wire
from testbed.v1.fusion_pb2_grpc import FusionServiceStub
from testbed.v1.messages_pb2 import CensoredSample, SampleBatch

ANY_PORT = "127.0.0.1:0"
SHIFT = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 0.5}}
CUSUM_AC = {"scheme": "cusum-ac", "threshold": 3.0, "levels": [{"below": 0.79, "rate": 0.27}]}
CATCH_UP = {"scheme": "catch-up", "threshold": 4.0, "send_above": 1.2, "quiet_below": 1.5, "backlog": 8}
MOTES = ["mote-0", "mote-1", "mote-2"]


def motes(detector=CUSUM_AC, count=3, whiten=None, **tables):
    group = {"name": "mote", "count": count, **SHIFT} | ({"whiten": whiten} if whiten else {})
    return testbed.Scenario(seed=1, sensors=[group], detector=detector, **tables)


def readings(slots, sensors=3, gaps=0.02):
    """Quiet and changed stretches in turn, with some readings missing."""
    random = np.random.default_rng(7)
    rows = random.standard_normal((slots, sensors)) + 0.7 * (np.arange(slots) // 40 % 2)[:, None]
    return np.where(random.random(rows.shape) < gaps, np.nan, rows)


def as_csv(rows, names=MOTES):
    lines = [",".join("" if np.isnan(x) else repr(x) for x in row) for row in rows.tolist()]
    return "\n".join([",".join(names), *lines, ""])


def write_csv(path, rows, names=MOTES):
    path.write_text(as_csv(rows, names))
    return path


def essence(result):
    """What must not depend on how the messages were carried."""
    keys = ("sensors", "slots", "alarms", "send_rate", "packets", "strategy_slots", "episodes")
    given = result if isinstance(result, dict) else result.to_dict()
    return {key: given[key] for key in keys}


def eventually(condition, seconds=60):
    give_up_at = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "it never came true"
        time.sleep(0.01)
    return value


def channel_to(address):
    return grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])


def status_of(address, **call):
    with channel_to(address) as channel:
        return FusionServiceStub(channel).GetStatus(wire.GetStatusRequest(), timeout=30, **call)


def alarms_of(address, after_slot=0):
    with channel_to(address) as channel:
        request = wire.WatchAlarmsRequest(after_slot=after_slot, past_only=True)
        return [response.alarm for response in FusionServiceStub(channel).WatchAlarms(request, timeout=30)]


def sample(sensor, slot, reading, strategy=1, watermark=0):
    given = CensoredSample(sensor=sensor, slot=slot, strategy=strategy, reading=reading)
    return wire.AttachRequest(sample=given, watermark=watermark)


def batch(watermark=0, **columns):
    return wire.AttachRequest(batch=SampleBatch(**columns), watermark=watermark)


def mark(slot):
    return wire.AttachRequest(watermark=slot)


class Peer:
    """One Attach stream. It sends messages or bare bytes, and reads only when asked to."""

    open: ClassVar[list] = []
    """gRPC cancels a call that nothing refers to."""

    def __init__(self, address, *sensors, metadata=(), channel=None, **hello):
        self.channel, self._requests = channel or channel_to(address), queue.SimpleQueue()
        attach = self.channel.stream_stream(
            "/testbed.v1.FusionService/Attach", response_deserializer=wire.AttachResponse.FromString
        )
        self.call = attach(iter(self._requests.get, None), metadata=metadata, timeout=120)
        self.open.append(self)
        if sensors or hello:
            self.send(wire.AttachRequest(hello=wire.Hello(sensors=sensors, **hello)))

    def send(self, *requests):
        for request in requests:
            self._requests.put(request if isinstance(request, bytes) else request.SerializeToString())
        return self

    def welcomed(self):
        self.welcome = next(self.call).welcome
        return self

    def closed(self):
        return next(self.call).closed

    def leave(self):
        """Close the sending side, and return the slots announced until the stream ends with OK."""
        self._requests.put(None)
        return [response.closed for response in self.call]

    def error(self):
        try:
            for _ in self.call:
                pass
        except grpc.RpcError as error:
            self._requests.put(None)
            return error
        raise AssertionError("the stream ended with OK")

    def break_off(self):
        self.call.cancel()
        self._requests.put(None)


class Receiver(ThreadingHTTPServer):
    """A webhook. It keeps what it accepts in `posts`, and answers with `status` once `awake` is set."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Hook)
        self.url = f"http://127.0.0.1:{self.server_port}/hook/secret"
        self.posts, self.attempts, self.status, self.awake = [], 0, 204, threading.Event()
        self.awake.set()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def server_close(self):
        self.awake.set()
        self.shutdown()
        super().server_close()

    def handle_error(self, *_):
        """A sender may be killed in the middle of a post."""


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        receiver, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        receiver.attempts += 1
        receiver.awake.wait()
        if (status := receiver.status) < 300:
            receiver.posts.append(body)
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_):
        pass


def start(*words, **options):
    command = [sys.executable, "-m", "testbed", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options)


@contextmanager
def server_process(scenario, *flags, listen=ANY_PORT, stderr=subprocess.DEVNULL):
    """The real command. Its `address` is known once this yields."""
    with start("serve", scenario, "--listen", listen, "--json", *flags, stderr=stderr) as process:
        try:
            process.address = json.loads(process.stdout.readline())["address"]
            yield process
        finally:
            process.kill()
