"""One embedded Ray for the whole test session."""

import pytest

from testbed.runtime.ray.session import ray_session


@pytest.fixture(scope="session")
def shared_ray():
    """Once started it stays, so a test of start-up itself must use a process of its own."""
    with ray_session():
        yield
