"""Show a default in the reference as its value, where the source has a constant's name."""

import inspect
from typing import Any

import griffe


class Defaults(griffe.Extension):
    """It imports only the functions that have such a default."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Replace the names of plain values."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName | griffe.ExprAttribute):
                signature = inspect.signature(griffe.dynamic_import(func.path))
                value = signature.parameters[parameter.name].default
                if isinstance(value, int | float | str | tuple | None):
                    parameter.default = repr(value)
