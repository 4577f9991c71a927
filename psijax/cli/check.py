"""`psijax check`."""

from dataclasses import dataclass
from typing import Any

from psijax import device_check
from psijax._host.console import note, print_table
from psijax.cli.output import print_json, report

_FLAGS = "--xla_gpu_exclude_nondeterministic_ops --xla_gpu_autotune_level=0"


@dataclass(frozen=True, kw_only=True)
class Check:
    """Check JAX's default device against NumPy, and time it beside the CPU. It takes a minute."""

    json: bool = False
    """Print JSON in place of a table."""

    def run(self) -> None:
        """Run the command."""
        found = device_check.report(report)
        if self.json:
            print_json(found)
        else:
            _print(found)
        if any(each["repeats"] is False for each in found["checks"]):
            note(f'note: some results differ between runs. On a GPU, set XLA_FLAGS="{_FLAGS}"')
        if wrong := [each for each in found["checks"] if not each["passed"]]:
            for each in wrong:
                note(f"{each['name']}: {each['failure'] or 'the result is not that of NumPy'}")
            raise ValueError(f"{len(wrong)} of {len(found['checks'])} checks failed")


def _print(found: dict[str, Any]) -> None:
    print(f"Devices:  {', '.join(found['devices'])}")
    print(f"Versions: {', '.join(map(' '.join, found['versions'].items()))}")
    print(f"System:   {found['machine']}, {found['backend']}")
    header = "work", "result", "error", "same bits twice", "ms", "ms on the CPU"
    title = f"On {found['default_device']}, where an error of {found['tolerance']:g} is allowed"
    print_table(title, header, map(_cells, found["checks"]))


def _cells(check: dict[str, Any]) -> list[str]:
    result = "right" if check["passed"] else "FAILED" if check["failure"] else "WRONG"
    error = "" if check["error"] is None else f"{check['error']:.1e}"
    repeats = {True: "yes", False: "no", None: ""}[check["repeats"]]
    times = check["seconds"], check["cpu_seconds"]
    return [check["name"], result, error, repeats, *(f"{1e3 * t:.2f}" if t else "" for t in times)]
