"""Choosing and starting the back end that a run's options ask for."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from testbed.core.blocks import obstacle_to_blocks, obstacle_to_sums
from testbed.core.network import Network
from testbed.core.scheme import Memory
from testbed.errors import InputError
from testbed.runtime.backend import Backend
from testbed.runtime.capacity import check_actors_fit, free_bytes
from testbed.runtime.local import LocalBackend, RoleBackend
from testbed.runtime.options import RunOptions
from testbed.runtime.ray.session import ray_session
from testbed.runtime.roles.layout import Layout, usual_actors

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
def open_backend(network: Network, options: RunOptions, snapshot: Memory | None = None) -> Iterator[Backend]:
    if options.runtime == "local":
        if options.fidelity == "packet":
            yield LocalBackend(network, snapshot)
        else:
            yield RoleBackend(network, Layout(network.size, "block", actors=1), snapshot)
        return
    with ray_session(options.address):
        import ray

        from testbed.runtime.ray.backend import ray_backend
        from testbed.runtime.ray.placement import live_cpus

        resources = ray.cluster_resources()
        actors = options.actors or max(
            usual_actors(network.size, int(resources.get("CPU", 0))), options.relays
        )
        free = free_bytes() if len(live_cpus()) == 1 else resources["memory"]
        check_actors_fit(actors + options.relays + 1, free)
        layout = Layout(network.size, options.fidelity, actors, options.relays)
        with ray_backend(network, layout, snapshot) as backend:
            yield backend
