"""Telling the address of a database from a path, and keeping its password out of messages."""

import os
import re

_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?:[/\\]\S*", re.IGNORECASE)


def is_postgres(source: object) -> bool:
    """Whether this is a PostgreSQL address, also one that `Path` has cut a slash from."""
    text = str(os.fspath(source)) if isinstance(source, str | os.PathLike) else ""
    return bool(_POSTGRES.match(text.lstrip()))


def without_password(address: str | os.PathLike[str]) -> str:
    """Return an address to show. Of one that is not valid, it may hide more than the password."""
    text = re.sub(r"(?is)(password\s*=).*", r"\1***", whole := os.fspath(address))
    if "@" in whole and (user := re.match(r"(.*?:[/\\]+[^:@]*:)(.*@)?", text, re.DOTALL)):
        return f"{user[1]}***@{text[user.end() :]}" if user[2] else f"{user[1]}***"
    return text


def without_passwords(message: str) -> str:
    """Hide the password of each address in a message."""
    return _POSTGRES.sub(lambda found: without_password(found[0]), message)
