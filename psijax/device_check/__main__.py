"""`python -m psijax.device_check` is `psijax check --json`, without the command's packages."""

import json
import sys

from psijax.device_check import report

if __name__ == "__main__":
    found = report()
    print(json.dumps(found, indent=1))
    sys.exit(not found["passed"])
