"""The settings of a recommender."""

import dataclasses
import math
from numbers import Real
from typing import Literal

from psijax import registry
from psijax._inputs import checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How to model a log. What is left as None is chosen on the end of the training data.

    Attributes:
        algorithm: psi (the default), psi-adaptive, psi-calibrated, psi-paper, cbscfd, soful,
            cbrap, dbsl, diagonal, linucb or sherman-morrison.
        rank: Rank of PSI, or size of the sketch. psi-adaptive also takes 0.
        buffer: Spare directions of PSI. 0 takes the least memory.
        features: Number of SVD features of a user.
        ridge: Regularisation. A large one favours popular items.
        alpha: Weight of the confidence width: positive explores, negative is cautious.
        half_life: The share of the log over which a row's weight halves, or inf for equal weights.
        intercept: The constant feature. A large one favours popular items.
        whitening: From 0, where the strongest SVD features dominate, to 1, where all count alike.
        paper: The paper's set-up: psi-paper, raw SVD features, ratings as rewards and equal
            weights.
        seed: Seed of the SVD, of CBRAP's projection and of sampling.
        impressions: Whether each row is an item that was shown, so that items are ranked by their
            rate of reward. By default, if the rewards are 0s and 1s.
        shared: Whether the arms' scores are weighed together with popularity and neighbours. By
            default they are, unless the ranking is shaped by hand, with `ridge`, `alpha`,
            `half_life` or `intercept`. It is not for impressions or the paper's set-up.

    Raises:
        ValueError: If a setting is out of range, or the algorithm is unknown.

    Examples:
        >>> import psijax as pj
        >>> settings = pj.recommend.Settings(features=16, alpha=0.1)
        >>> settings.algorithm, settings.rank, settings.ridge
        ('psi', 8, None)
    """

    algorithm: str | None = None
    rank: int = 8
    buffer: int = 0
    features: int | None = None
    ridge: float | None = None
    alpha: float | None = None
    half_life: float | None = None
    intercept: float | None = None
    whitening: float | None = None
    paper: bool = False
    seed: int = 0
    # As `bool`, these would be command-line flags that cannot be turned off.
    impressions: Literal[True, False] | None = None
    shared: Literal[True, False] | None = None

    def __post_init__(self) -> None:
        default = "psi-paper" if self.paper else "psi"
        algorithm = registry.canonical(str(self.algorithm or default))
        checked: dict[str, object] = {
            "algorithm": algorithm,
            "rank": checks.integer("rank", self.rank, registry.least_size(algorithm)),
            "buffer": checks.integer("buffer", self.buffer, minimum=0),
            "seed": checks.integer("seed", self.seed, minimum=0),
            "paper": bool(self.paper),
        }
        if self.seed >= 2**32:
            raise ValueError(f"seed must be below 2**32, got {self.seed}")
        if self.features is not None:
            checked["features"] = checks.integer("features", self.features)
        for name, wanted, low, high in (
            ("ridge", "positive and finite", 1e-20, 1e20),
            ("alpha", "finite", -1e20, 1e20),
            ("half_life", "positive", 1e-20, math.inf),
            ("intercept", "finite and at least 0", 0, 1e6),
            ("whitening", "from 0 to 1", 0, 1),
        ):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, Real) or not low <= float(value) <= high:
                    raise ValueError(f"{name} must be {wanted}, got {value!r}")
                checked[name] = float(value)
        for name in ("impressions", "shared"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, got {value!r}")
            checked[name] = None if value is None else bool(value)
        if self.paper:
            if self.intercept or self.whitening or self.half_life not in (None, math.inf):
                raise ValueError("the paper's set-up has no intercept, whitening or half_life")
            checked |= {"intercept": 0.0, "whitening": 0.0, "half_life": math.inf}
            # Settings that were chosen for a log can be switched to the paper's.
            checked |= {"impressions": None, "shared": None}
        if checked["impressions"] and checked["shared"]:
            raise ValueError("shared is for likes, so it cannot be set together with impressions")
        vars(self).update(checked)

    @property
    def _complete(self) -> bool:
        return None not in (self.features, self.whitening, *self._shaping)

    @property
    def _shaping(self) -> tuple[float | None, ...]:
        """The settings whose meaning is in the ranking by the arms alone."""
        return self.ridge, self.alpha, self.half_life, self.intercept

    def _for_json(self, infinity: str | None) -> dict[str, object]:
        return {name: infinity if each == math.inf else each for name, each in vars(self).items()}

    def _number(self, name: str) -> float:
        """Return a setting that has been chosen."""
        return float(getattr(self, name))
