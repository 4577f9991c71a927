"""How much each place of a slate is seen: its rewards over those of the first place.

An arm that always stands low would look bad, and its place well seen, for ever. So attention is
learnt only from how an arm's rewards change with its place, and arms are corrected for what was
assumed of their past places. For exploring, an arm counts only its rows in the first place.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from psijax import linalg
from psijax.linalg import matmul
from psijax.state import Pytree

# Attention falls as a power of the place from one of these to the next.
_KNOTS = np.log([1, 2, 3, 4, 6, 10, 20, 100])
# Of the logarithm of each fall: its variance before any row, its range, and its largest step.
_PRIOR_VARIANCE, _RANGE, _STEP = 0.25, (0.0, 2.0), 0.5
# The weight left to past rows at each tuning, since they were compared with poorer means.
_KEPT = 0.9


class ArmPlaces(NamedTuple):
    """What an arm's rows have assumed of attention."""

    passed: Array  # the sum over them of how much of each fall lay above
    rewards: Array  # their sum, in the first place's terms and from the true 0
    first: Array  # the weight of those in the first place

    def corrected(self, rows: Array, step: Array) -> tuple[Self, Array, Array]:
        """Follow a step of the falls. Return also how each arm's mean rises and weight shrinks."""
        rows = jnp.maximum(rows, jnp.finfo(rows.dtype).eps)
        fall = matmul(self.passed, step) / rows
        passed = self.passed * jnp.exp(-fall)[:, None]
        return self._replace(passed=passed), self.rewards / rows * jnp.expm1(fall), jnp.exp(-fall)


class Attention(Pytree):
    """The falls are fitted by Gauss–Newton steps, one at each tuning."""

    falls: Array
    precision: Array
    gradient: Array

    @classmethod
    def blank(cls, dtype: DTypeLike) -> Self:
        """Return 1 for each place."""
        size = len(_KNOTS) - 1
        zeros = {name: jnp.zeros(size, dtype) for name in ("falls", "gradient")}
        return cls(**zeros, precision=jnp.zeros((size, size), dtype))

    def passed(self, place: Array) -> Array:
        """Return how much of each fall lies above a place."""
        knots, depth = _KNOTS.astype(self.falls.dtype), jnp.log(place.astype(self.falls.dtype))
        return jnp.clip((depth - knots[:-1]) / np.diff(knots), 0, 1)

    def fall_to(self, place: Array) -> Array:
        """Return minus the logarithm of a place's attention."""
        return matmul(self.passed(place), self.falls)

    def learn(
        self, arm: ArmPlaces, place: Array, rows: Array, mean: Array, residual: Array
    ) -> Self:
        """Learn a row of an arm that has so many. Its mean and residual are over their noise."""
        passed = self.passed(place)
        contrast = mean * (passed * rows - arm.passed) / jnp.maximum(rows, 1)
        return self._replace(
            precision=self.precision + contrast[:, None] * contrast[None],
            gradient=self.gradient - contrast * residual,
        )

    def tuned(self, kept: Array) -> tuple[Self, Array]:
        """Take a step, and forget. Return also the step."""
        eye = linalg.identity_like(self.precision)
        root = linalg.invert_lower(linalg.safe_cholesky(self.precision + eye / _PRIOR_VARIANCE))
        step = matmul(matmul(root, self.gradient), root)
        step = (
            jnp.clip(self.falls + jnp.clip(jnp.nan_to_num(step), -_STEP, _STEP), *_RANGE)
            - self.falls
        )
        gradient, kept = self.gradient - matmul(self.precision, step), _KEPT * kept
        changes = {"precision": kept * self.precision, "gradient": kept * gradient}
        return self._replace(falls=self.falls + step, **changes), step
