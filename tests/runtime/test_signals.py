import signal
from collections import deque

import pytest

from testbed.analysis.workers import open_workers
from testbed.runtime.signals import deferred_interrupt, handling, sigterm_as_ctrl_c


@pytest.fixture(autouse=True)
def no_handler():
    with handling(signal.SIGTERM, signal.SIG_DFL):
        yield


def test_sigterm_interrupts_jobs_and_its_handler_is_put_back():
    with pytest.raises(KeyboardInterrupt), open_workers("local") as workers:
        list(workers.map(signal.raise_signal, deque([signal.SIGTERM])))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_run_takes_two_sigterms_for_one_ctrl_c():
    with sigterm_as_ctrl_c(), deferred_interrupt() as asked:
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        assert asked.is_set()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_the_programs_own_handler_stays_in_force():
    heard = []
    signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    with sigterm_as_ctrl_c():
        signal.raise_signal(signal.SIGTERM)
    assert heard == [signal.SIGTERM]
