"""The sizes of a policy, and which coordinates are matched. All of it is static."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psijax._inputs import checks

OWN_PARTS = ("full", "diagonal", "bias")
# The most arms that get a full model each: of those with features, and of those without.
_MOST_FULL_WITH_FEATURES, _MOST_FULL = 256, 1024
# The most coordinates of x ⊗ z, unless that would leave x fewer than the second number.
MOST_PRODUCTS, LEAST_AXES = 2**14, 8
# An arm with more than so many coordinates that are not matched keeps a number in this range.
_WIDE_ARM, _ARM_AXES = 512, (128, 256)
# A model with up to so many times `rank` coordinates is quicker when it is exact.
_EXACT_RANKS = 5
SAMPLED_ARMS = 8192


class Match(NamedTuple):
    """Coordinates of the context and of an arm's features that describe the same thing.

    How well the two agree is a feature of its own, which starts out as a good sign.

    Attributes:
        context: Indices into a context.
        arm: Indices into an arm's features.
        tokens: False to compare two vectors of one length by their product. True to compare two
            sets, such as of words, by what they share, where rare tokens weigh most. A token is a
            whole number from 1 to 2²⁴, and 0 pads. Such coordinates are used for nothing else.

    Examples:
        >>> import psijax as pj
        >>> words = pj.policy.Match(context=[0, 1], arm=[0], tokens=True)
        >>> state = pj.policy.init([[7], [8], [9]], sample=[[7, 8]], matches=[words])
        >>> int(pj.policy.predict(state, [9, 0])[0].argmax())
        2
    """

    context: Sequence[int]
    arm: Sequence[int]
    tokens: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    """The fields are what a model file holds."""

    arms: int
    dim: int
    arm_dim: int  # 0 if the arms have no features
    groups: int
    arm_groups: int
    rank: int
    own: str
    matches: tuple[Match, ...]
    exact_dim: int = 0  # a model with up to so many coordinates keeps all directions
    axes: int | None = None  # to which the shared part reduces a context, if it does
    arm_axes: int | None = None  # to which an arm's features are reduced, if they are
    vocabularies: tuple[int, ...] = ()  # for each match of tokens, how many have a known rarity

    def __post_init__(self) -> None:
        sizes = ["arms", "dim", "arm_dim", "groups", "arm_groups", "rank", "exact_dim"]
        for name in sizes + [name for name in ("axes", "arm_axes") if vars(self)[name] is not None]:
            vars(self)[name] = checks.integer(name, getattr(self, name), int(name == "arms"))
        if not isinstance(self.own, str) or self.own not in OWN_PARTS:
            raise ValueError(f"own must be one of {OWN_PARTS} or None, got {self.own!r}")
        vars(self).update(
            matches=checked_matches(self.matches, self.dim, self.arm_dim),
            vocabularies=tuple(checks.integer("vocabularies", each) for each in self.vocabularies),
        )

    @classmethod
    def of(
        cls,
        arms: int,
        dims: tuple[int, int],
        groups: tuple[int, int],
        rank: int,
        own: str | None,
        matches: Sequence[Match],
    ) -> "Plan":
        """Choose the other sizes. `dims` and `groups` are the context's, and then the arms'."""
        if own is None:
            most = _MOST_FULL_WITH_FEATURES if dims[1] else _MOST_FULL
            own = "full" if arms <= most else "bias" if dims[1] else "diagonal"
        plan = cls(arms, *dims, *groups, rank, own, tuple(matches)).with_rank(rank)
        if len(plan.arm_used) - (matched := int(plan.is_matched.sum())) > _WIDE_ARM:
            others = int(np.clip(MOST_PRODUCTS // (1 + len(plan.used)), *_ARM_AXES))
            plan = dataclasses.replace(plan, arm_axes=matched + others)
        most = max(MOST_PRODUCTS // plan.shared_shape[1] - 1, LEAST_AXES)
        return dataclasses.replace(
            plan,
            axes=most if plan.arm_dim and len(plan.used) > most else None,
            vocabularies=tuple(min(arms, SAMPLED_ARMS) * len(each.arm) + 1 for each in plan.sets),
        )

    def with_rank(self, rank: int) -> "Plan":
        """Return it for models of another rank."""
        return dataclasses.replace(self, rank=rank, exact_dim=_EXACT_RANKS * rank)

    @property
    def products(self) -> list[Match]:
        """The matches of vectors."""
        return [each for each in self.matches if not each.tokens]

    @property
    def sets(self) -> list[Match]:
        """The matches of tokens."""
        return [each for each in self.matches if each.tokens]

    @property
    def used(self) -> np.ndarray:
        """The context's coordinates that are not tokens."""
        return without_tokens(self.dim, [each.context for each in self.sets])

    @property
    def arm_used(self) -> np.ndarray:
        """The same for an arm's features."""
        return without_tokens(self.arm_dim, [each.arm for each in self.sets])

    @property
    def pools_slopes(self) -> bool:
        """Whether pooling learns what the context does to all arms. Else the shared part does."""
        return self.own == "full" and self.rank > 0

    @property
    def own_dim(self) -> int:
        """The number of coordinates of an arm's model."""
        return 1 + len(self.used) * (self.own != "bias")

    @property
    def has_shared(self) -> bool:
        """Whether there is anything for a shared part to learn."""
        return self.arm_dim > 0 or not self.pools_slopes

    @property
    def is_matched(self) -> np.ndarray:
        """Which of `arm_used` are in a match of vectors."""
        return np.isin(self.arm_used, [at for each in self.products for at in each.arm])

    @property
    def z_dim(self) -> int:
        """The number of coordinates that are kept of an arm's features."""
        return len(self.arm_used) if self.arm_axes is None else self.arm_axes

    @property
    def row_dim(self) -> int:
        """The length of an arm's row in the catalogue, or 0 if there is none."""
        return (2 + self.z_dim + 2 * sum(len(each.arm) for each in self.sets)) * (self.arm_dim > 0)

    @property
    def shared_shape(self) -> tuple[int, int]:
        """The lengths of (1, x) and of (1, z, matches) in the shared part."""
        x_dim = len(self.used) if self.axes is None else self.axes
        return 1 + x_dim, 1 + self.z_dim + len(self.matches)


def without_tokens(dim: int, tokens: Sequence[Sequence[int]]) -> np.ndarray:
    """Return the other coordinates."""
    return np.setdiff1d(np.arange(dim), [at for each in tokens for at in each]).astype(np.int32)


def checked_matches(matches: Any, dim: int, arm_dim: int) -> tuple[Match, ...]:
    """Return them as tuples. By default, a context and features of one length are matched."""
    if matches is None:
        matches = [Match(range(dim), range(dim))] * (dim == arm_dim > 0)
    try:
        found = tuple(
            Match(_indices(each.context), _indices(each.arm), bool(each.tokens))
            for each in (Match(*each) for each in matches)
        )
    except TypeError:
        message = f"matches must be a list of psijax.policy.Match, got {matches!r:.80}"
        raise ValueError(message) from None
    for side, size in (("context", dim), ("arm", arm_dim)):
        tokens = {at for each in found if each.tokens for at in getattr(each, side)}
        for each in found:
            own = getattr(each, side)
            if not own or min(own) < 0 or max(own) >= size:
                raise ValueError(f"a match needs {side} indices below {size}, got {own!r:.60}")
            if not each.tokens and (len(each.context) != len(each.arm) or tokens & set(own)):
                raise ValueError("a match of vectors needs two of one length, without tokens")
    return found


def _indices(given: Sequence[int]) -> Sequence[int]:
    """A run of them becomes a range, which is quick to hash and short in a file."""
    found = tuple(map(operator.index, given))
    run = range(found[0], found[0] + len(found)) if found else range(0)
    return run if found == tuple(run) else found
