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
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress

from cluster.namespaces import Host, isolated_hosts, why_unavailable
from testbed.errors import RunError
from testbed.runtime.ray.embedded.start import SYSTEM_CONFIG, Node, scratch_folder, start_node
from testbed.runtime.signals import sigterm_as_ctrl_c

MAX_NODES = 32

# Ray's defaults allow for a slow network, and take a quarter of a minute to give up on a node.
HEALTH_CHECKS = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}


class Cluster:
    """A head on the first of `hosts`, and room for a node on each of the others."""

    def __init__(
        self, stack: ExitStack, hosts: Sequence[Host], cpus: int, variables: Mapping[str, str]
    ) -> None:
        self._stack, self.hosts = stack, hosts
        token = stack.enter_context(scratch_folder()) / "token"
        token.write_text(secrets.token_hex(32))
        self.variables = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(token), **variables}
        """What a driver needs in its environment to join with the address "auto"."""
        self.nodes: list[Node] = []
        head = self._start(num_cpus=cpus, _system_config=SYSTEM_CONFIG | HEALTH_CHECKS)
        self.variables["RAY_ADDRESS"] = head.wait_until_up()

    def add_nodes(self, count: int, cpus: int) -> None:
        for node in [
            self._start(num_cpus=cpus, gcs_address=self.variables["RAY_ADDRESS"]) for _ in range(count)
        ]:
            node.wait_until_up()

    def start_driver(self, command: Sequence[str], stdout: int | None = None) -> subprocess.Popen[str]:
        on_head = [*self.hosts[0].enter, *command]
        return subprocess.Popen(on_head, env=os.environ | self.variables, stdout=stdout, text=True)

    def _start(self, **parameters: object) -> Node:
        host = self.hosts[len(self.nodes)]
        starting = start_node(
            self.variables, host.enter, node_ip_address=host.ip, object_store_memory=2**30, **parameters
        )
        self.nodes.append(self._stack.enter_context(starting))
        return self.nodes[-1]


@contextmanager
def local_cluster(nodes: int = 3, cpus: int = 1, namespaces: bool = False) -> Iterator[Cluster]:
    with ExitStack() as stack:
        cluster = Cluster(stack, isolated_hosts(stack, nodes) if namespaces else [Host()] * nodes, cpus, {})
        cluster.add_nodes(nodes - 1, cpus)
        yield cluster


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
        with sigterm_as_ctrl_c(), local_cluster(options.nodes, options.cpus, options.namespaces) as cluster:
            return _run(cluster, options.command) if options.command else _keep(cluster)
    except (OSError, RunError) as error:
        parser.exit(1, f"{error}\n")


def _run(cluster: Cluster, command: Sequence[str]) -> int:
    driver = cluster.start_driver(command)
    # Ctrl-C is for the command, which needs the cluster to collect its result so far.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: driver.terminate())
    return driver.wait()


def _keep(cluster: Cluster) -> int:
    settings = [f"{name}={value}" for name, value in cluster.variables.items()]
    example = [*cluster.hosts[0].enter, "env", *settings, "testbed", "run", "paper", "--address", "auto"]
    print(f"{len(cluster.nodes)} nodes are up until Ctrl-C. In another terminal:\n  {shlex.join(example)}")
    with suppress(KeyboardInterrupt):
        signal.pause()
    return 0


if __name__ == "__main__":
    sys.exit(main())
