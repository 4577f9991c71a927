"""Trees and records come back from their words without a changed bit."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from psijax._xla.packing import Packing, WordLayout

FLOATS = st.lists(st.floats(width=32, allow_nan=False), min_size=3, max_size=3)
LIKE = {
    "a": np.zeros(3, "f"),
    "b": np.int32(0),
    "c": np.zeros(2, bool),
    "long": np.zeros(2000, "f"),
    "none": np.zeros((0, 2), "f"),
}
PACKING, RECORD = Packing(LIKE), WordLayout(n="i4", r="f4", x=("f4", 3), rest=("i4", 2, 1))
repack, read = jax.jit(lambda packed: PACKING.pack(PACKING.unpack(packed))), jax.jit(RECORD.read)


@given(FLOATS, st.integers(-(2**31), 2**31 - 1), st.booleans())
def test_a_tree_and_a_record(floats, whole, flag):
    tree = LIKE | {"a": np.float32(floats), "b": np.int32(whole), "c": np.array([flag, True])}
    packed = repack(PACKING.send(tree))
    assert len(packed) == 2
    for found, expected in zip(*map(jax.tree.leaves, (PACKING.fetch(packed), tree)), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    fields = read(np.frombuffer(RECORD.written(whole, floats[0], tree["a"]), np.int32))
    assert [each.tolist() for each in fields] == [whole, floats[0], floats, [[0], [0]]]
