"""What the traffic, the faults and the checks need of a database, whatever its make."""

import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import Any

from gauntlet.deployment.layout import DatabaseLayout
from gauntlet.history import History
from gauntlet.processes import Process, give_to_servers
from gauntlet.rig import Address, Rig
from gauntlet.servers.disk import Disk
from gauntlet.servers.relay import Relay

Row = tuple[Any, ...]


class NoAnswer(Exception):
    """The server did not answer one of the gauntlet's own statements."""


class Database(ABC):
    """The servers behind one resource. Troth reaches them through relays, and the gauntlet directly."""

    def __init__(self, rig: Rig, layout: DatabaseLayout, folder: Path, history: History) -> None:
        self.rig, self.layout, self.folder, self.history = rig, layout, folder, history
        self.name = layout.name
        folder.mkdir()
        give_to_servers(folder)
        self.disk = Disk(rig, folder / "stall")
        self.relays: list[Relay] = []
        # A fault holds this while it changes the server's processes.
        self.turn = threading.Lock()
        self.cleanup = ExitStack()

    def add_relay(self, target: Address) -> Relay:
        relay = Relay(target, lambda text: self.history.note("harm", f"{self.name}: {text}"))
        self.cleanup.callback(relay.close)
        self.relays.append(relay)
        return relay

    def relay_in_use(self) -> Relay:
        """The one that leads to the server which takes writes."""
        return self.relays[0]

    def dark_connections(self) -> int:
        return sum(relay.dark_connections() for relay in self.relays)

    @abstractmethod
    def set_up(self) -> None:
        """Starts the servers, and creates an ordinary role, `marks`, `accounts` and `add_mark`."""

    @abstractmethod
    def url(self) -> str:
        """For Troth's config."""

    @abstractmethod
    def query(self, sql: str) -> list[Row]:
        """Runs as the administrator, on a new connection, and sees committed data. Raises NoAnswer."""

    @abstractmethod
    def process(self) -> Process:
        """That of the server which takes writes."""

    @abstractmethod
    def crash(self, random: Random) -> None:
        """Ends that server with no orderly shutdown. What it gave to the kernel survives."""

    @abstractmethod
    def restart(self) -> None:
        """After a crash."""

    @abstractmethod
    def sessions(self) -> list[int]:
        """Those of the application's role."""

    @abstractmethod
    def interrupt(self, sessions: list[int], *, end: bool) -> None:
        """Cancels the sessions' statements, or ends the sessions."""

    @abstractmethod
    def leftovers(self) -> list[str]:
        """Describes each prepared branch, and each session of the application that is in a transaction."""
