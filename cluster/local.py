"""A Ray cluster of several nodes on this machine.

    python -m cluster.local -- testbed run large --address auto     # run one command on it
    python -m cluster.local                                         # keep it until Ctrl-C

The nodes listen on loopback only or, with --namespaces, each on a host of its own with no route out.
"""

import argparse
import os
import secrets
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cluster.namespaces import Host, isolated_hosts, why_unavailable
from testbed.runtime.ray.embedded.cleanup import sweep
from testbed.runtime.ray.embedded.start import private_environment, scratch_folder

MAX_NODES = 32


@dataclass(frozen=True)
class Node:
    host: Host
    folder: Path
    process: subprocess.Popen[str]

    def wait_until_up(self) -> str:
        """The address of the node's head."""
        if not self.process.stdout or not (address := self.process.stdout.readline().strip()):
            raise OSError(f"The Ray node on {self.host.ip} did not start.")
        return address

    def kill(self) -> None:
        """End all the node's processes at once, with no goodbye to the cluster."""
        self.process.kill()
        sweep(str(self.folder))


@dataclass(frozen=True)
class Cluster:
    nodes: Sequence[Node]
    """The head comes first."""
    variables: dict[str, str]
    """What a driver needs in its environment to join with the address "auto"."""

    def start_driver(self, command: Sequence[str], stdout: int | None = None) -> subprocess.Popen[str]:
        on_head = [*self.nodes[0].host.enter, *command]
        return subprocess.Popen(on_head, env=os.environ | self.variables, stdout=stdout, text=True)


@contextmanager
def local_cluster(nodes: int = 3, cpus: int = 1, namespaces: bool = False) -> Iterator[Cluster]:
    with ExitStack() as stack:
        hosts = isolated_hosts(stack, nodes) if namespaces else [Host()] * nodes
        token = stack.enter_context(scratch_folder()) / "token"
        token.write_text(secrets.token_hex(32))
        variables = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(token)}
        head = _start_node(stack, hosts[0], variables, f"--cpus={cpus}")
        address = head.wait_until_up()
        joining = f"--cpus={cpus}", f"--head={address}"
        workers = [_start_node(stack, host, variables, *joining) for host in hosts[1:]]
        for worker in workers:
            worker.wait_until_up()
        yield Cluster([head, *workers], variables | {"RAY_ADDRESS": address})


def _start_node(stack: ExitStack, host: Host, variables: dict[str, str], *options: str) -> Node:
    folder = stack.enter_context(scratch_folder())
    script = Path(__file__).with_name("node.py")
    process = subprocess.Popen(
        [*host.enter, sys.executable, "-P", script, f"--folder={folder}", f"--ip={host.ip}", *options],
        env=private_environment(folder) | variables,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    node = Node(host, folder, stack.enter_context(process))
    stack.callback(node.kill)
    return node


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=3, help="how many, the head included (default 3)")
    parser.add_argument("--cpus", type=int, default=1, help="what each node declares (default 1)")
    parser.add_argument("--namespaces", action="store_true", help="a network namespace a node; needs root")
    parser.add_argument("command", nargs="*", help="run this on the head, then stop the cluster")
    options = parser.parse_args()
    if not 1 <= options.nodes <= MAX_NODES or options.cpus < 1:
        parser.error(f"give 1 to {MAX_NODES} nodes, with at least 1 CPU each")
    if options.namespaces and (reason := why_unavailable()):
        parser.error(reason)
    try:
        with local_cluster(options.nodes, options.cpus, options.namespaces) as cluster:
            return _run(cluster, options.command) if options.command else _keep(cluster)
    except OSError as error:
        parser.exit(1, f"{error}\n")


def _run(cluster: Cluster, command: Sequence[str]) -> int:
    driver = cluster.start_driver(command)
    # Ctrl-C is for the command, which needs the cluster to collect its result so far.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return driver.wait()


def _keep(cluster: Cluster) -> int:
    settings = [f"{name}={value}" for name, value in cluster.variables.items()]
    example = [*cluster.nodes[0].host.enter, "env", *settings, "testbed", "run", "paper", "--address", "auto"]
    print(f"{len(cluster.nodes)} nodes are up until Ctrl-C. In another terminal:\n  {shlex.join(example)}")
    with suppress(KeyboardInterrupt):
        signal.pause()
    return 0


if __name__ == "__main__":
    sys.exit(main())
