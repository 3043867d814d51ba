import pickle

import numpy as np
import pytest

from testbed.runtime.ray.actors import pack
from testbed.runtime.roles.role import Role

SIZE = 5000


def holding(array):
    role = Role()
    role.first = role.second = array
    return role


@pytest.mark.parametrize(
    "array",
    [
        np.zeros((2, SIZE), np.int64),
        np.full(SIZE, -0.0),
        np.full(SIZE, np.nan, np.float32),
        np.ones(SIZE, bool),
        np.broadcast_to(np.inf, SIZE),
    ],
)
def test_one_value_travels_once_and_comes_back_as_it_was(array):
    packed = pack(holding(array))
    role = pickle.loads(packed)
    assert len(packed) < 1000
    assert role.first is role.second
    for look in (np.ndarray.tobytes, np.shape, np.result_type, lambda a: (a.flags.writeable, a.strides)):
        assert look(role.first) == look(array)


@pytest.mark.parametrize("odd", [-0.0, 1e-300, np.nan])
def test_one_odd_value_is_kept(odd):
    array = np.zeros(SIZE)
    array[SIZE // 2] = odd
    assert pickle.loads(pack(holding(array))).first.tobytes() == array.tobytes()
