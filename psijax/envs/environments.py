"""Environments: pure functions `(key, t) -> Round`, with their data as pytree leaves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.tree_util import Partial
from jax.typing import ArrayLike

from psijax._inputs import checks, host_arrays
from psijax._inputs.contexts import ContextsLike, convert, leading_axes
from psijax.linalg import matmul, qr


class Round(NamedTuple):
    """What an environment deals in one round. The learner sees only the reward that it picks.

    Attributes:
        contexts: One row a candidate, (n, dim). For a stack of n arms, (dim,) is shared by all.
            They may be a `Sparse`. For a bilinear model, a tuple of the context, (dx,), and the
            candidates' features, (n, dz). A stack takes only the first of these. A policy takes
            one context, (dim,), the features of candidates, (n, arm_dim), or a tuple of both. If a
            tuple has as many features as the policy has arms, they are taken to be its own.
        rewards: The reward of each candidate, (n,).
        means: Their expected rewards, from which regret is counted. By default, `rewards`.
        mask: True for the candidates that may be picked. By default, all.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> def env(key, t):
        ...     contexts = jax.random.normal(key, (5, 3))
        ...     return pj.envs.Round(contexts, rewards=contexts[:, 0])
        >>> env(jax.random.key(0), 0).rewards.shape
        (5,)
    """

    contexts: Any
    rewards: Array
    means: Array | None = None
    mask: Array | None = None


Environment = Callable[[Array, Array], Round]


def _check_examples(features: ContextsLike, labels: ArrayLike) -> tuple[Any, np.ndarray]:
    if isinstance(labels, Tracer):
        raise ValueError("labels fix the number of candidates, so they cannot be traced")
    rows, labels = convert("features", features), host_arrays.to_numpy(labels)
    checks.shape("features", jax.tree.leaves(rows)[0], ("n", "dim"))
    checks.shape("labels", labels, leading_axes(rows))
    if labels.size == 0 or labels.dtype.kind not in "iub":
        raise ValueError(f"labels must be one or more integers, got {labels.size} {labels.dtype}")
    return jax.tree.map(jnp.asarray, rows), labels.astype(np.int32)


def classification(features: ContextsLike, labels: ArrayLike, target: ArrayLike) -> Environment:
    """The paper's online classification: pick the example of the target class.

    Each round deals one random example of each class, in random order. The target's pays 1, so
    regret counts mistakes.

    Args:
        features: One example a row, (n, dim), or a `Sparse`.
        labels: Their integer classes, (n,). They fix the shapes, so they cannot be traced.
        target: The class that pays. May be traced.

    Returns:
        An environment for `rollout`.

    Raises:
        ValueError: If a shape does not fit, the labels are traced, or `target` is not one of them.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.classification([[1, 0], [0, 1]], labels=[3, 8], target=8)
        >>> dealt = env(jax.random.key(0), 0)
        >>> dealt.contexts[dealt.rewards.argmax()].tolist()
        [0.0, 1.0]

    References:
        Shustova, Sheshukova, Samsonov and Frolov, "Scalable LinUCB: Low-Rank Design Matrix Updates
        for Recommenders with Large Action Spaces".
    """
    rows, known = _check_examples(features, labels)
    classes, counts = np.unique(known, return_counts=True)
    target = checks.numeric("target", target)
    checks.shape("target", target, ())
    if not isinstance(target, Tracer) and target not in classes:
        raise ValueError(f"target must be one of the labels {classes.tolist()}, got {target:g}")
    return Partial(
        _deal_classes,
        rows,
        jnp.asarray(np.argsort(known, kind="stable"), jnp.int32),
        jnp.asarray(np.cumsum(counts) - counts, jnp.int32),
        jnp.asarray(counts, jnp.int32),
        jnp.asarray(classes) == jnp.asarray(target).astype(jnp.int32),
    )


def _deal_classes(
    rows: Array, order: Array, starts: Array, counts: Array, pays: Array, key: Array, _t: Array
) -> Round:
    # One call for all the random bits: on CPU each call has a fixed cost.
    shuffle_bits, draws = jax.random.bits(key, (2, counts.shape[0]), jnp.uint32)
    classes = jnp.argsort(shuffle_bits)
    within = (draws >> 1).astype(jnp.int32) % counts[classes]
    return Round(rows[order[starts[classes] + within]], pays[classes].astype(jnp.float32))


def labelling(features: ContextsLike, labels: ArrayLike) -> Environment:
    """A task for a stack of arms: the context is a random example, and its label's arm pays 1.

    There is one arm for each distinct label, in increasing order.

    Args:
        features: One example a row, (n, dim), or a `Sparse`.
        labels: Their integer classes, (n,). They fix the shapes, so they cannot be traced.

    Returns:
        An environment for `rollout`.

    Raises:
        ValueError: If a shape does not fit, or the labels are traced.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.labelling([[1, 0], [0, 1]], labels=[3, 8])
        >>> dealt = env(jax.random.key(0), 0)
        >>> dealt.rewards.tolist() == dealt.contexts.tolist()
        True
    """
    rows, known = _check_examples(features, labels)
    classes = np.unique(known)
    return Partial(_deal_example, rows, jnp.asarray(known), jnp.asarray(classes))


def _deal_example(rows: Array, labels: Array, classes: Array, key: Array, _t: Array) -> Round:
    index = jax.random.randint(key, (), 0, len(rows), jnp.int32)
    return Round(rows[index], (classes == labels[index]).astype(jnp.float32))


def catalogue(
    users: ArrayLike, items: ContextsLike, rewards: ArrayLike, noise: ArrayLike = 0.0
) -> Environment:
    """A task for a bilinear model: each round a random user comes, and any item can be offered.

    A stack with one arm an item can play it too, and sees only the user's features.

    Args:
        users: The features of each user, (users, dx).
        items: The features of each item, (items, dz), or a `Sparse`.
        rewards: What each item earns from each user on average, (users, items). NaN marks an item
            that the user may not be offered.
        noise: The standard deviation of a reward. May be traced.

    Returns:
        An environment for `rollout`.

    Raises:
        ValueError: If a shape does not fit, or there is no user or no item.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.catalogue(users=[[1], [-1]], items=[[1], [-1]], rewards=[[1, 0], [0, 1]])
        >>> _, record = pj.envs.rollout(jax.random.key(0), pj.init(1, 1), env, rounds=50)
        >>> float(record.reward[10:].mean())
        1.0
    """
    users, rewards = checks.numeric("users", users), checks.numeric("rewards", rewards)
    items, noise = convert("items", items), checks.numeric("noise", noise)
    checks.shape("users", users, ("users", "dx"))
    checks.shape("items", jax.tree.leaves(items)[0], ("items", "dz"))
    rewards = checks.floats("rewards", rewards, np.float32, (len(users), len(items)))
    if not rewards.size:
        raise ValueError(f"there must be a user and an item, got {len(users)} and {len(items)}")
    level = checks.floats("noise", noise, np.float32, ())
    return Partial(_deal_user, *jax.tree.map(jnp.asarray, (users, items)), rewards, level)


def _deal_user(
    users: Array, items: Any, table: Array, noise: Array, key: Array, _t: Array
) -> Round:
    user_key, noise_key = jax.random.split(key)
    user = jax.random.randint(user_key, (), 0, len(users), jnp.int32)
    # Only one reward is ever seen, so one draw serves all the items.
    means, error = table[user], noise * jax.random.normal(noise_key, (), table.dtype)
    return Round((users[user], items), means + error, means, ~jnp.isnan(means))


def linear(
    key: Array,
    dim: int,
    candidates: int = 10,
    contexts: str = "isotropic",
    noise: ArrayLike = 0.1,
    *,
    arms: int | None = None,
) -> Environment:
    """A synthetic linear bandit with known regret: reward = xᵀθ + noise · N(0, 1).

    Args:
        key: Draws θ on the unit sphere, and any rotation or fixed arms.
        dim: Length of a context.
        candidates: Contexts in a round.
        contexts: "isotropic" (Gaussian), "power-law" (Gaussian, with variance 1/i² along axis i),
            "rotated" (the same along random axes, so that all columns are correlated) or
            "one-hot". All have unit length.
        noise: The standard deviation of a reward. May be traced.
        arms: Draw so many contexts once, and offer `candidates` distinct ones of them in each
            round. By default every round has new contexts.

    Returns:
        An environment for `rollout`.

    Raises:
        ValueError: If `contexts` is unknown, a size is not a positive integer, or there are fewer
            `arms` than `candidates`.

    Examples:
        >>> import jax
        >>> import psijax as pj
        >>> env = pj.envs.linear(jax.random.key(0), dim=8, candidates=3)
        >>> env(jax.random.key(1), 0).contexts.shape
        (3, 8)
    """
    dim, candidates = checks.integer("dim", dim), checks.integer("candidates", candidates)
    if contexts not in (kinds := ["isotropic", "power-law", "rotated", "one-hot"]):
        raise ValueError(f"contexts must be one of {kinds}, got {contexts!r}")
    key = host_arrays.private_copy(key)
    count = candidates if arms is None else checks.integer("arms", arms, minimum=candidates)
    axes, zeros = jnp.arange(1, dim + 1, dtype=jnp.float32), jnp.zeros((count, dim), jnp.float32)
    draw = Partial(_gaussian, zeros + (1 if contexts == "isotropic" else 1 / axes[None]))
    if contexts == "one-hot":
        draw = Partial(_one_hot, zeros)
    elif contexts == "rotated":
        square = jax.random.normal(jax.random.fold_in(key, 1), (dim, dim), jnp.float32)
        draw = Partial(_rotated, draw, qr(square)[0])
    if arms is not None:
        offered = jnp.arange(candidates, dtype=jnp.int32)
        draw = Partial(_some_of, draw(jax.random.fold_in(key, 2)), offered)
    theta = jax.random.normal(key, (dim,), jnp.float32)
    level = checks.floats("noise", checks.numeric("noise", noise), jnp.float32, ())
    return Partial(_deal_linear, draw, theta / jnp.linalg.norm(theta), level)


def _gaussian(scales: Array, key: Array) -> Array:
    xs = scales * jax.random.normal(key, scales.shape, scales.dtype)
    return xs / jnp.linalg.norm(xs, axis=1, keepdims=True)


def _rotated(draw: Callable[[Array], Array], rotation: Array, key: Array) -> Array:
    return matmul(draw(key), rotation)


def _some_of(arms: Array, places: Array, key: Array) -> Array:
    return arms[jnp.argsort(jax.random.bits(key, (len(arms),), jnp.uint32))[places]]


def _one_hot(zeros: Array, key: Array) -> Array:
    candidates, dim = zeros.shape
    hot = jax.random.randint(key, (candidates,), 0, dim, jnp.int32)
    return zeros.at[jnp.arange(candidates), hot].set(1)


def _deal_linear(
    draw: Callable[[Array], Array], theta: Array, noise: Array, key: Array, _t: Array
) -> Round:
    context_key, noise_key = jax.random.split(key)
    xs = draw(context_key)
    means = matmul(xs, theta)
    return Round(xs, means + noise * jax.random.normal(noise_key, means.shape, means.dtype), means)
