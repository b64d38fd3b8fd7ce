"""Runs the `troth` command."""

import json
import subprocess
from dataclasses import dataclass
from typing import Any

from gauntlet import processes
from gauntlet.deployment.instance import Instance
from gauntlet.history import History
from gauntlet.rig import Rig


@dataclass(frozen=True)
class Answer:
    status: int | None  # None if the command was killed for taking too long.
    output: dict[str, Any]

    def __str__(self) -> str:
        ending = "does not end" if self.status is None else f"exits with {self.status}"
        return f"{ending}: {json.dumps(self.output)[:2000]}"


class Command:
    def __init__(self, rig: Rig, history: History, patience: float) -> None:
        self._troth, self._history, self._patience = rig.troth, history, patience

    def run(self, instance: Instance, *arguments: str, kill_after: float | None = None) -> Answer:
        """Runs on that instance's machine, with its config."""
        command: processes.Command = [self._troth, *arguments, "--json", "--config", instance.config]
        log = instance.config.with_name("command.log")
        process = processes.start(
            command, log, environment=processes.sanitizer_options(), stdout=subprocess.PIPE
        )
        try:
            printed = process.communicate(timeout=self._patience if kill_after is None else kill_after)[0]
            output = json.loads(printed) if printed.startswith(b"{") and process.returncode >= 0 else {}
            answer = Answer(process.returncode, output)
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()
            answer = Answer(None, {})
        kind = "command" if answer.status in (None, 0, 1, 2) else "crashed"
        self._history.note(kind, f"on {instance.name}, troth {' '.join(arguments)} {answer}")
        return answer
