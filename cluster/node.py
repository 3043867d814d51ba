"""One node of a cluster on this machine. It prints the head's address and runs until its input closes.

`ray start` would do, but it cannot keep a worker node on loopback.
"""

import argparse
import sys
from typing import Any

from ray._private.node import Node
from ray._private.parameter import RayParams

from testbed.runtime.ray.embedded.start import SYSTEM_CONFIG

# Ray's defaults allow for a slow network, and take a quarter of a minute to give up on a node.
HEALTH_CHECKS = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}


class NodeWithoutDashboard(Node):
    def start_api_server(self, **_: Any) -> None:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", required=True)
    parser.add_argument("--ip", required=True)
    parser.add_argument("--cpus", type=int, required=True)
    parser.add_argument("--head", help="the address to join; without it, this node is the head")
    options = parser.parse_args()
    parameters = RayParams(
        gcs_address=options.head,
        node_ip_address=options.ip,
        temp_dir=options.folder,
        num_cpus=options.cpus,
        num_gpus=0,
        resources={"TPU": 0},
        object_store_memory=2**30,
        no_monitor=True,
        include_log_monitor=False,  # type: ignore[arg-type]
        _system_config=None if options.head else {**SYSTEM_CONFIG, **HEALTH_CHECKS},  # type: ignore[dict-item]
    )
    node = NodeWithoutDashboard(parameters, head=options.head is None)
    print(node.gcs_address, flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
