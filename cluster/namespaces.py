"""Hosts that exist only as network namespaces, joined by a bridge and with no route out.

Each namespace lives as long as a process that waits on our pipe, so none can be left behind.
"""

import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass

SUBNET = "192.0.2"
"""Reserved for documentation (RFC 5737), so it is nobody's real address."""


@dataclass(frozen=True)
class Host:
    ip: str = "127.0.0.1"
    enter: tuple[str, ...] = ()
    """The prefix that runs a command on this host."""

    def configure(self, *commands: str) -> None:
        subprocess.run([*self.enter, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def why_unavailable() -> str | None:
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        return f"network namespaces need Linux with {', '.join(missing)} (util-linux, iproute2)"
    probe = "ip link add br0 type bridge && ip link add v0 type veth peer name v1"
    tried = subprocess.run(["unshare", "--net", "sh", "-c", probe], capture_output=True, text=True)
    return f"network namespaces cannot be made here: {tried.stderr.strip()}" if tried.returncode else None


def isolated_hosts(stack: ExitStack, count: int) -> list[Host]:
    """`count` hosts that last until `stack` closes. The first holds the bridge."""
    pids = [_hold_namespace(stack) for _ in range(count)]
    hosts = [Host(f"{SUBNET}.{n}", ("nsenter", f"--target={pid}", "--net")) for n, pid in enumerate(pids, 1)]
    hosts[0].configure("link add eth0 type bridge")
    for number, pid in enumerate(pids[1:], 1):
        hosts[0].configure(
            f"link add port{number} type veth peer name eth0 netns {pid}",
            f"link set port{number} master eth0 up",
        )
    for host in hosts:
        host.configure("link set lo up", f"address add {host.ip}/24 dev eth0", "link set eth0 up")
    return hosts


def _hold_namespace(stack: ExitStack) -> int:
    command = ["unshare", "--net", "sh", "-c", "echo ready; exec cat"]
    holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    stack.enter_context(holder)
    # Before it says so, the process may still be in our own namespace, which must not be touched.
    if not holder.stdout or holder.stdout.readline() != b"ready\n":
        raise OSError("Could not make a network namespace.")
    return holder.pid
