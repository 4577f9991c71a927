"""Optional dependencies, with a message that says what to install."""

import importlib.util


def require(extra: str, *packages: str) -> None:
    """Raise unless all these packages, which come with the extra, can be imported."""
    missing = [name for name in packages if importlib.util.find_spec(name) is None]
    if missing:
        raise ImportError(
            f"this needs {', '.join(missing)}. Install psijax with its '{extra}' extra: "
            f'pip install ".[{extra}]" in a clone, or add [{extra}] after the name of the wheel'
        )
