"""A model as the Gaussian N(θ, A⁻¹) over coefficients: read it, change its columns, or fit it.

Each function takes one model. With a stack, use `jax.vmap`. For the calibrated variant, A⁻¹ stands
for the matrix of its widths.
"""

from psijax.posterior.coordinates import extend, rescale
from psijax.posterior.fitting import fit
from psijax.posterior.moments import mean, sample, solve, variances

__all__ = ["extend", "fit", "mean", "rescale", "sample", "solve", "variances"]
