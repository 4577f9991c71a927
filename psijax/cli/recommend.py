"""`psijax recommend`."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from tyro.conf import UseAppendAction, arg

from psijax.cli.options import ModelOption
from psijax.cli.output import print_csv, report
from psijax.datasets.logs.decoding import Source, choose_encoding
from psijax.recommend import Recommender

_USERS_A_CHUNK = 4096


@dataclass(frozen=True, kw_only=True)
class Recommend(ModelOption):
    """Print CSV with the columns user,rank,item,score,source."""

    user: UseAppendAction[list[list[str]]] = field(default_factory=list)
    """One or more user ids. An unknown user gets popular items."""
    users_file: Path | None = None
    """A file with one user id a line."""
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

    def run(self) -> None:
        """Run the command."""
        users = [user for group in self.user for user in group]
        users += _read_ids(self.users_file) if self.users_file else []
        if self.all == bool(users):
            raise ValueError("name users with --user or --users-file, or else give --all")
        allowed = _read_ids(self.items_file) if self.items_file else None
        recommender = Recommender.load(self.model)
        users = recommender.users.to_list() if self.all else users
        for first in range(0, len(users), _USERS_A_CHUNK):
            chunk = users[first : first + _USERS_A_CHUNK]
            table = recommender.recommend(
                chunk, self.k, exclude_seen=not self.include_seen, allowed=allowed
            )
            print_csv(table, self.raw_ids, header=first == 0)
            if len(users) > _USERS_A_CHUNK:
                report(f"{first + len(chunk):,} of {len(users):,} users")


def _read_ids(path: Path) -> list[str]:
    source = Source(path, None)
    with source.text(choose_encoding(source, None)) as file:
        ids = [re.sub(r'^"(.*)"$', r"\1", line.strip()) for line in file if line.strip()]
    if not ids:
        raise ValueError(f"{path} lists no id")
    return ids
