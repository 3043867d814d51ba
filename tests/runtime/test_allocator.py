import ctypes
import gc

import testbed
from testbed.runtime.allocator import tune_memory


def test_library_calls_leave_the_callers_allocator_alone(monkeypatch):
    changes = []
    monkeypatch.setattr(ctypes.CDLL, "mallopt", lambda *given: changes.append(given), raising=False)
    monkeypatch.setattr(gc, "set_threshold", changes.append)
    testbed.evaluate("paper", method="simulate", trials=20, max_slots=200, runtime="local")
    testbed.run("paper", slots=10, runtime="local")
    assert changes == []
    tune_memory()
    assert changes  # so a change would have been seen
