"""An instance of the application, or a replica of a service: a folder, and the subject that runs in it."""

import json
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gauntlet import processes
from gauntlet.deployment.layout import Layout
from gauntlet.history import Call, History, Told
from gauntlet.rig import Rig
from gauntlet.servers.disk import Disk
from gauntlet.traffic.plan import Plan

COULD_NOT_OPEN = 3  # As in subject/main.cpp.


class _Life:
    """One process, from its start to its end."""

    def __init__(self, process: processes.Process) -> None:
        self.process = process
        self.is_ready = False
        self.is_leaving = False
        self.was_killed = False
        self.calls: list[Call] = []
        self.has_ended = threading.Event()


class Instance:
    def __init__(self, rig: Rig, layout: Layout, application: str, folder: Path, history: History) -> None:
        self.name, self.application = folder.name, application
        self.config = folder / "troth.toml"
        self.log = folder / "subject.log"
        self.disk = Disk(rig, folder / "stall")
        # A fault holds this while it changes the process.
        self.turn = threading.Lock()
        # Called from another thread, each time that the instance may have room for more work.
        self.on_progress: Callable[[], None] = lambda: None
        sink = "config" if layout.relays_to_queue else "callback"
        self.command: list[str | Path] = [rig.subject, self.config, str(layout.loop_threads), sink]
        self.environment = {**self.disk.environment, **processes.sanitizer_options()}
        self._history = history
        self._lock = threading.RLock()
        self._life: _Life | None = None
        folder.mkdir()

    @property
    def is_ready(self) -> bool:
        life = self._life
        return life is not None and life.is_ready and not life.is_leaving and not life.has_ended.is_set()

    @property
    def is_running(self) -> bool:
        return self._life is not None and not self._life.has_ended.is_set()

    @property
    def process(self) -> processes.Process:
        assert self._life is not None
        return self._life.process

    def start(self) -> None:
        """Does nothing if it runs already, and does not wait until it is ready."""
        if self.is_running:
            return
        pipe = subprocess.PIPE
        self._life = _Life(
            processes.start(self.command, self.log, environment=self.environment, stdin=pipe, stdout=pipe)
        )
        threading.Thread(target=self._listen, args=(self._life,), daemon=True).start()

    def ask(self, plan: Plan) -> Call | None:
        """Gives None if the instance is not ready."""
        with self._lock:
            life = self._life
            if life is None or not self.is_ready:
                return None
            call = self._history.asked(self.name, plan)
            life.calls.append(call)
            assert life.process.stdin is not None
            with suppress(BrokenPipeError):
                life.process.stdin.write(json.dumps(plan.as_step()).encode() + b"\n")
                life.process.stdin.flush()
            return call

    def open_calls(self) -> list[Call]:
        """Those that the living process has not answered yet."""
        with self._lock:
            if self._life is None or not self.is_running:
                return []
            self._life.calls = [call for call in self._life.calls if call.told is Told.NOTHING]
            return list(self._life.calls)

    def begin_shutdown(self) -> None:
        with self._lock:
            if self._life is not None:
                self._close_input(self._life)

    def kill(self) -> None:
        """Returns once the history has all that the process had reported."""
        if self._life is not None:
            self._life.was_killed = True
            self._life.process.kill()
            self._life.has_ended.wait()

    def _close_input(self, life: _Life) -> None:
        assert life.process.stdin is not None
        with self._lock, suppress(BrokenPipeError):
            life.is_leaving = True
            life.process.stdin.close()

    def _listen(self, life: _Life) -> None:
        assert life.process.stdout is not None
        with life.process.stdout as output:
            # A kill can cut the last line short. Nothing that it reports had been acted on.
            for event in (json.loads(line) for line in output if line.endswith(b"\n")):
                self._history.add({**event, "instance": self.name})
                life.is_ready |= event["kind"] == "ready"
                if event["kind"] in ("ready", "told"):
                    self.on_progress()
        code = life.process.wait()
        expected = (
            code == COULD_NOT_OPEN or (code == 0 and life.is_leaving) or (code == -9 and life.was_killed)
        )
        self._history.note("ended" if expected else "crashed", f"{self.name} ended with status {code}")
        self._close_input(life)
        life.has_ended.set()
