"""The errors of an agent and a tracker, by whose fault they are."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class InputError(ValueError):
    """An argument, a context or a table is not valid. Nothing has changed.

    Examples:
        >>> from psijax.agent import Agent, InputError
        >>> try:
        ...     Agent(["news"]).learn({}, "sport", 1)
        ... except InputError as error:
        ...     print(error)
        the arm 'sport' is unknown. The arms are 'news'
    """


class StorageError(ValueError):
    """An agent's file or a tracker is damaged, foreign or newer, or its server cannot be used.

    Examples:
        >>> import sys
        >>> from psijax.agent import Agent, StorageError
        >>> try:
        ...     Agent.load(sys.executable)
        ... except StorageError as error:
        ...     print("not a psijax model file" in str(error))
        True
    """


def raising(kind: type[ValueError]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Turn a function's plain `ValueError`s, such as those of the table readers, into this kind."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **named: P.kwargs) -> T:
            try:
                return function(*args, **named)
            except (InputError, StorageError):
                raise
            except ValueError as error:
                raise kind(str(error)).with_traceback(error.__traceback__) from None

        return call

    return decorate
