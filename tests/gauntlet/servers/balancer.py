"""One address for several servers."""

import itertools
import socket
from collections.abc import Callable

from gauntlet.rig import Address
from gauntlet.servers.relay import Relay


class Balancer(Relay):
    """Gives each connection to the next server, and skips one that refuses it. A frozen one does not."""

    def __init__(self, targets: list[Address], report: Callable[[str], None]) -> None:
        self._targets = targets
        self._turns = itertools.count()
        super().__init__(targets[0], report)

    def _dial(self) -> socket.socket:
        first = next(self._turns) % len(self._targets)
        for target in self._targets[first:] + self._targets[:first]:
            server = socket.socket()
            if server.connect_ex(target) == 0:
                return server
            server.close()
        raise ConnectionRefusedError
