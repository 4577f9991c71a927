"""A tracker's core with the methods of an agent."""

import threading
from collections.abc import Callable
from typing import NoReturn

from psijax._host.errors import InputError
from psijax.agent.agent import Agent, agent_of
from psijax.agent.changes import Change
from psijax.agent.core import Core
from psijax.agent.settings import refuse_fixed_setting
from psijax.agent.tracking.replica import Replica


class TrackedAgent(Agent):
    """It learns only from its tracker. Changes go through the store, to all processes.

    A copy of it, or a file that it saves, is an ordinary agent.
    """

    _choices_wait = False  # since this process would not see the others' choices

    def __init__(
        self,
        replica: Replica,
        lock: threading.Lock,
        publish: Callable[[Callable[[Core], Change]], None],
    ) -> None:
        self._replica, self._lock, self._publish = replica, lock, publish
        self._saving, self._changing = threading.Lock(), threading.Lock()

    @property
    def _core(self) -> Core:  # type: ignore[override]
        return self._replica.core

    def __reduce__(self) -> tuple[Callable[[Core], Agent], tuple[Core]]:
        return agent_of, (self.__getstate__(),)

    def __setattr__(self, name: str, value: object) -> None:
        if name[0] != "_":
            refuse_fixed_setting(name)
        super().__setattr__(name, value)

    def _change(self, *steps: Callable[[Core], Change]) -> None:
        for step in steps:
            self._publish(step)

    def learn(self, *_: object, **__: object) -> NoReturn:
        """Refuse, since the other processes would not learn it."""
        raise InputError(
            "a tracker's agent learns only from the tracker: call its reward(). To learn a log, "
            "teach that to a copy of the agent, and give the copy to the tracker's replace()"
        )

    learn_log = learn
