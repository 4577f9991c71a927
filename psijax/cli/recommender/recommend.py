"""`psijax recommend`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import arg

from psijax.cli.output import print_csv, report
from psijax.cli.recommender.options import UserOptions, listed_ids
from psijax.recommend import Recommender

_USERS_A_CHUNK = 4096


@dataclass(frozen=True, kw_only=True)
class Recommend(UserOptions):
    """Print CSV with the columns user,rank,item,score,source. Unknown users get popular items."""

    all: bool = False
    """Every known user."""
    k: Annotated[int, arg(aliases=["-k"])] = 10
    """Items a user."""
    items_file: Path | None = None
    """Recommend only the items in this file, one id a line."""
    include_seen: bool = False
    """Also recommend items that the user has a row for."""
    raw_ids: bool = False
    """Do not put ' before an id that a spreadsheet would run as a formula."""
    explore: float | None = None
    """The share of places that go to little-known items. It adds the column probability."""
    seed: int | None = None
    """The seed of those draws. By default, they are new each time."""

    def run(self) -> None:
        """Run the command."""
        users = listed_ids(self.user, self.users_file)
        if self.all == bool(users):
            raise ValueError("name users with --user or --users-file, or else give --all")
        allowed = listed_ids([], self.items_file) if self.items_file else None
        recommender = Recommender.load(self.model)
        users = recommender.users.to_list() if self.all else users
        for first in range(0, len(users), _USERS_A_CHUNK):
            chunk = users[first : first + _USERS_A_CHUNK]
            table = recommender.recommend(
                chunk,
                self.k,
                exclude_seen=not self.include_seen,
                allowed=allowed,
                explore=self.explore,
                seed=self.seed,
            )
            print_csv(table, self.raw_ids, header=first == 0)
            if len(users) > _USERS_A_CHUNK:
                report(f"{first + len(chunk):,} of {len(users):,} users")
