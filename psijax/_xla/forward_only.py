"""Loops that `jax.jvp` can pass and `jax.grad` cannot, with an error that says what to do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

F = TypeVar("F", bound=Callable[..., Any])

_ADVICE = (
    "this change of a model has no gradient in reverse mode. To differentiate through a fit, use "
    "psijax.posterior.fit(blank, xs, rewards). Or use jax.jvp or jax.jacfwd, or put "
    "lax.stop_gradient around all that the model is made from: rows, rewards, weights and ridge"
)


def _transpose(cotangent: Any, _tangent: Any) -> Any:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise ValueError(_ADVICE)


# The identity on a tangent. Reverse mode runs the tangents backwards, and so meets this first.
_barrier = Primitive("forward_only")
_barrier.def_impl(lambda tangent: tangent)
_barrier.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_barrier, lambda _context, tangent: [tangent])
ad.deflinear2(_barrier, _transpose)
batching.defvectorized(_barrier)


def forward_only(function: F) -> F:
    """Decorate a function of pytrees that closes over nothing traced."""
    guarded = jax.custom_jvp(functools.wraps(function)(lambda *args: function(*args)))

    def rule(primals: Any, tangents: Any) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten(primals)
        moving = {
            at: tangent
            for at, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero)
        }

        def of_moving(own: dict[int, Any]) -> Any:
            return function(*structure.unflatten([own.get(*each) for each in enumerate(leaves)]))

        def barred(tangent: Any) -> Any:
            return (
                _barrier.bind(tangent) if jnp.issubdtype(tangent.dtype, jnp.floating) else tangent
            )

        # A result of `jvp` itself would depend on the tangents, as far as reverse mode can tell.
        changes = jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))[1]
        return guarded(*primals), jax.tree.map(barred, changes)

    guarded.defjvp(rule, symbolic_zeros=True)
    return functools.wraps(function)(lambda *args: guarded(*args))  # type: ignore[return-value]
