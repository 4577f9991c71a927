"""Telling the address of a database from a path, and keeping its password out of messages."""

import os
import re

_POSTGRES = re.compile(r"\s*postgres(ql)?(\+\w+)?:[/\\]", re.IGNORECASE)


def is_postgres(source: object) -> bool:
    """Whether this is a PostgreSQL address, also one that `Path` has cut a slash from."""
    return isinstance(source, str | os.PathLike) and bool(_POSTGRES.match(str(os.fspath(source))))


def without_password(address: str | os.PathLike[str]) -> str:
    """Return an address to show. Of one that is not valid, it may hide more than the password."""
    text = re.sub(r"(?is)(password\s*=).*", r"\1***", whole := os.fspath(address))
    if "@" in whole and (user := re.match(r"(.*?:[/\\]+[^:@]*:)(.*@)?", text, re.DOTALL)):
        return f"{user[1]}***@{text[user.end() :]}" if user[2] else f"{user[1]}***"
    return text
