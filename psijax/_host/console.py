"""What the command lines share: errors without tracebacks, progress on stderr and tables."""

import contextlib
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table

from psijax._host.addresses import without_passwords

# What a terminal would obey: control characters, and marks that reorder the text around them.
_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out control characters, so that a user's text cannot drive the terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Exit with one line on stderr for the errors that a user can cause. Warnings become notes."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"note: {message}")
            yield
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        named = isinstance(error, OSError) and error.filename
        text = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        if exhausted := re.match(r"RESOURCE_EXHAUSTED:(.*)|[A-Z_]+:.*(Out of memory.*)", text):
            cause = (exhausted[1] or exhausted[2] or "").strip().rstrip(".")
            text = f"JAX ran out of memory ({cause}). Use a smaller rank or less data"
        elif isinstance(error, RuntimeError):
            raise
        sys.exit(f"error: {printable(without_passwords(text)) or 'out of memory'}")


def note(message: str) -> None:
    """Tell the user something on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar on a terminal, or a line in a log. Yield the function that counts a step."""
    with _bar(label, bars.MofNCompleteColumn()) as bar:
        if bar.disable:
            note(f"{label} ({total} steps)" if total > 1 else label)
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


@contextlib.contextmanager
def transfer(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a download. Yield the function that takes the bytes so far and the total, or 0."""
    note(label)
    with _bar("", bars.DownloadColumn()) as bar:
        task, shown = bar.add_task(label, total=None), 0

        def report(done: int, total: int) -> None:
            nonlocal shown
            bar.update(task, completed=done, total=total or None)
            # A log gets a line for each fifth, or for each 20 MB of an unknown total.
            step = 5 * done // total if total else done // 20_000_000
            if bar.disable and step > shown:
                note(f"  {format_bytes(done)}" + f" of {format_bytes(total)}" * (total > 0))
                shown = step

        yield report


def _bar(label: str, count: bars.ProgressColumn) -> bars.Progress:
    console, text = Console(stderr=True), bars.TextColumn(printable(label), markup=False)
    columns = text, bars.BarColumn(), count, bars.TimeElapsedColumn()
    return bars.Progress(*columns, console=console, disable=not console.is_terminal)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, in Markdown's layout so that it can be pasted, and never cut a cell."""
    table = Table(box=box.MARKDOWN)
    for position, name in enumerate(header):
        table.add_column(printable(name), justify="right" if position else "left")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console = Console(markup=False, highlight=False, emoji=False, width=240)
    with console.capture() as captured:
        console.print(table)
    lines = [line for line in captured.get().splitlines() if line.strip()]
    text = "\n".join(["", printable(title), "", *lines])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def format_bytes(count: float) -> str:
    """Format a size in decimal units."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.1f} kB"


def json_ready(value: Any) -> Any:
    """Convert to what JSON can hold. A figure that is not finite becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: json_ready(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
