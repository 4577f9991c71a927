"""The commands of `psijax agent`."""

from typing import Any

from psijax.cli.agent.choose import Choose
from psijax.cli.agent.copying import Copy
from psijax.cli.agent.evaluate import EvaluateAgent
from psijax.cli.agent.explain import Explain
from psijax.cli.agent.learn import Learn
from psijax.cli.agent.settings import ShowSettings
from psijax.cli.agent.simulate import Simulate
from psijax.cli.agent.status import Status

COMMANDS: dict[str, Any] = {
    "simulate": Simulate,
    "learn": Learn,
    "choose": Choose,
    "evaluate": EvaluateAgent,
    "explain": Explain,
    "settings": ShowSettings,
    "status": Status,
    "copy": Copy,
}
