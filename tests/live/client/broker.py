"""A real MQTT broker on loopback, in a thread of this process."""

import asyncio
import socket
import threading
from contextlib import contextmanager, suppress

from amqtt.broker import Broker
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pwdlib.hashers.argon2 import Argon2Hasher

from tests.live.harness import eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def password_file(path, user, password):
    path.write_text(f"{user}:{Argon2Hasher(time_cost=1, memory_cost=64).hash(password)}\n")
    return path


@contextmanager
def broker(port=None, passwords=None, **listener):
    """Gives its port. `listener` may turn TLS on."""
    port, loop = port or free_port(), asyncio.new_event_loop()
    plugin = (
        {"AnonymousAuthPlugin": {}} if not passwords else {"FileAuthPlugin": {"password_file": passwords}}
    )
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}", **listener}},
        "plugins": {f"amqtt.plugins.authentication.{name}": keys for name, keys in plugin.items()},
    }

    async def start():
        await (running := Broker(config)).start()
        return running

    async def stop():
        with suppress(TimeoutError):  # it waits for ever for a message that its client never acknowledged
            await asyncio.wait_for(running.shutdown(), 2)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()

    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    running = asyncio.run_coroutine_threadsafe(start(), loop).result(60)
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result(60)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def publisher(port, user=None, tls=None):
    """Gives a function that returns once the broker has the message."""
    client = Client(CallbackAPIVersion.VERSION2)
    if user:
        client.username_pw_set(*user)
    if tls:
        client.tls_set(str(tls))
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        eventually(client.is_connected)
        yield lambda topic, payload, **options: client.publish(topic, payload, 1, **options).wait_for_publish(
            60
        )
    finally:
        client.disconnect()
        client.loop_stop()
