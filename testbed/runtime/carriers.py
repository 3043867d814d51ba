"""Choosing and starting the carrier that a run's options ask for."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from testbed.core.blocks import obstacle_to_blocks, obstacle_to_sums
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.errors import InputError
from testbed.runtime.capacity import check_actors_fit, free_bytes
from testbed.runtime.carrier import Carrier
from testbed.runtime.layout import Layout, usual_actors
from testbed.runtime.local import LocalCarrier, RoleCarrier
from testbed.runtime.options import RunOptions
from testbed.runtime.startup import ray_session

log = logging.getLogger(__name__)


def fit_options(network: Network, options: RunOptions) -> RunOptions:
    """Refuse what this network cannot do, before anything starts, and drop actors that would have no work."""
    if options.fidelity == "block" and (obstacle := obstacle_to_blocks(network)):
        raise InputError(f"This network cannot run in blocks: {obstacle}. Use --fidelity packet.")
    if options.relays and (obstacle := obstacle_to_sums(network)):
        raise InputError(f"This network cannot use relays: {obstacle}. Drop --relays.")
    if options.runtime == "local":
        return replace(options, actors=1)
    if max(options.actors or 0, options.relays) > network.size:
        log.warning(
            "There are only %d sensors, so no more sensor actors or relays are started.", network.size
        )
        actors = options.actors and min(options.actors, network.size)
        options = replace(options, actors=actors, relays=min(options.relays, network.size))
    return options


@contextmanager
def open_carrier(network: Network, options: RunOptions, snapshot: Memory | None = None) -> Iterator[Carrier]:
    if options.runtime == "local":
        if options.fidelity == "packet":
            yield LocalCarrier(network, snapshot)
        else:
            yield RoleCarrier(network, Layout(network.size, "block", actors=1), snapshot)
        return
    with ray_session(options.address):
        import ray

        from testbed.runtime.distributed import ray_carrier
        from testbed.runtime.placement import live_cpus

        resources = ray.cluster_resources()
        actors = options.actors or max(
            usual_actors(network.size, int(resources.get("CPU", 0))), options.relays
        )
        free = free_bytes() if len(live_cpus()) == 1 else resources["memory"]
        check_actors_fit(actors + options.relays + 1, free)
        layout = Layout(network.size, options.fidelity, actors, options.relays)
        with ray_carrier(network, layout, snapshot) as carrier:
            yield carrier
