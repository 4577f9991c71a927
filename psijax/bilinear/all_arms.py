"""Something for every context and every arm, worked out a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from psijax._inputs.padding import even_size
from psijax._xla.control_flow import map_chunks
from psijax._xla.indexing import sliced
from psijax._xla.sparse_rows import Contexts, dense
from psijax.bilinear.features import chunk_of
from psijax.bilinear.forms import Form, forms_of, rows_in_form
from psijax.linalg import matmul
from psijax.state import State

# What a block holds should stay in the last cache, and still keep all threads busy.
BLOCK_FLOATS = 2**20
_MOST_CONTEXTS = 256


def for_all_arms(
    score: Callable[[Form, Array], Any],
    state: State,
    xs: Contexts,
    zs: Contexts,
    noise: Array | None = None,
) -> Any:
    """Return `score(form, arms)` for each context, as arrays of (n, arms). Noise is added to θ."""
    arms, dz = zs.shape[-2:]
    rows = rows_in_form(state, dz)
    count = contexts_at_once(state, xs)

    def of_contexts(first: Array) -> Any:
        forms = forms_of(state, own := dense(sliced(xs, first, count)))
        if noise is not None:
            forms = forms._replace(mean=forms.mean + matmul(own, noise.reshape(-1, dz)))
        held = count * min(rows, dz) + dz * (count if zs.ndim == 3 else 1)
        size = even_size(arms, BLOCK_FLOATS // held)

        def of_arms(start: Array) -> Any:
            if zs.ndim == 2:
                return jax.vmap(score, (0, None))(forms, chunk_of(zs, start, size))
            return jax.vmap(score)(forms, chunk_of(sliced(zs, first, count), start, size))

        return map_chunks(of_arms, arms, size, axis=1)

    return map_chunks(of_contexts, len(xs), count)


def contexts_at_once(state: State, xs: Contexts) -> int:
    """Return the number of contexts whose forms are held together."""
    dx, dz = xs.shape[1], state.dim // xs.shape[1]
    floats = rows_in_form(state, dz) * dz + dx
    return even_size(len(xs), min(4 * BLOCK_FLOATS // floats, _MOST_CONTEXTS))
