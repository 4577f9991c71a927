"""Loops that `jax.jvp` can pass and `jax.grad` cannot, with an error that says what to do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

F = TypeVar("F", bound=Callable[..., Any])

_ADVICE = (
    "this change of a model has no gradient in reverse mode. To differentiate through a fit, use "
    "psijax.posterior.fit(blank, xs, rewards). Or use jax.jvp or jax.jacfwd, or put "
    "lax.stop_gradient around all that the model is made from: rows, rewards, weights and ridge"
)


def _identity(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(lambda array: array)
    mlir.register_lowering(primitive, lambda _context, array: [array])
    batching.defvectorized(primitive)
    return primitive


def _refuse(trace: Any, tangent: Any) -> Any:
    if tangent.is_known():
        return trace.default_process_primitive(_tangent, [tangent], {})
    raise ValueError(_ADVICE)


# A `custom_jvp` around the loop would swap the order of `jvp` and `vmap`, and JAX then mistakes the
# lanes of a `custom_vmap`. So the inputs are marked. Only reverse mode sets their tangents aside.
_input, _tangent = _identity("forward_only"), _identity("forward_only_tangent")
ad.defjvp(_input, lambda tangent, _array: _tangent.bind(tangent))
ad.defjvp(_tangent, lambda tangent, _array: _tangent.bind(tangent))
partial_eval.custom_partial_eval_rules[_tangent] = _refuse


def forward_only(function: F) -> F:
    """Decorate a function of pytrees, which must get all that is traced as positional arguments."""

    def marked(leaf: Any) -> Any:
        is_float = isinstance(leaf, Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _input.bind(leaf) if is_float else leaf

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return function(*jax.tree.map(marked, args))

    return call  # type: ignore[return-value]
