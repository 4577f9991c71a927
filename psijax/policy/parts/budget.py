"""The price of costs, which a proportional-integral controller steers to meet a budget."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from psijax.state import Pytree

# What one usual cost of overspending adds to the price of such a cost, in the rewards' deviations.
_GAIN = 0.002
# The choices over which overspending is paid back, and over which the usual cost is averaged.
_PAYBACK, _MEMORY = 500, 10_000
# In usual costs. A budget that could not be met must not leave a debt that never ends.
_LARGE_DEBT, _MOST_DEBT, _MOST_BASE = 80.0, 1e3, 1e4


class Budget(Pytree):
    """The price is in proportion to the pressure of the `debt`, plus `base`."""

    mean: Array  # the most that a choice may cost on average. Infinite if there is no budget
    debt: Array  # what has been spent beyond that
    base: Array  # which rises until there is no debt
    usual: Array  # the root mean square of a cost minus the budget
    choices: Array

    @classmethod
    def of(cls, mean: Array) -> Self:
        """Return one of which nothing has been spent."""
        names = "debt", "base", "usual", "choices"
        return cls(mean=mean, **{name: jnp.zeros_like(mean) for name in names})

    def price(self, spread: Array, unit: Array) -> Array:
        """Return what a cost of 1 takes off y, whose deviation and unit these are."""
        usual = jnp.where(self.usual > 0, self.usual, 1)
        steered = _GAIN * spread * ((self._pressure() + self.base) / usual) / usual
        return jnp.where(jnp.isinf(self.mean), 1 / unit, steered)

    def _pressure(self) -> Array:
        """The debt, which counts for ever more once it is large."""
        size = jnp.maximum(self.debt, 0) / jnp.where(self.usual > 0, self.usual, 1)
        return self.debt * (1 + (size / _LARGE_DEBT) ** 2)

    def spend(self, cost: Array) -> Self:
        """Count one choice. What is left unspent is saved only while there is a price to lower."""
        excess = jnp.where(jnp.isinf(self.mean), 0, cost - self.mean)
        choices = jnp.minimum(self.choices + 1, _MEMORY)
        usual = jnp.hypot(self.usual * jnp.sqrt(1 - 1 / choices), excess / jnp.sqrt(choices))
        base = jnp.clip(self.base + self._pressure() / _PAYBACK, 0, _MOST_BASE * usual)
        debt = jnp.clip(self.debt + excess, -base, _MOST_DEBT * usual)
        return self._replace(debt=debt, base=base, usual=usual, choices=choices)
