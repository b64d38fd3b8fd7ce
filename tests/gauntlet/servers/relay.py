"""A TCP relay that can break any connection at any byte. It knows no protocol."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from enum import Enum

from gauntlet.rig import Address
from gauntlet.waiting import wait_until


class Harm(Enum):
    CUT = "is cut"
    HALF_OPEN = "is closed for its client alone"
    DARK = "goes dark"
    LATE = "stalls, and delivers late"
    ECHOED = "has a packet sent again on another"


@dataclass(eq=False)
class Trap:
    """Strikes whichever connection carries the next packet, once `skip` packets have passed that way."""

    harm: Harm
    to_server: bool
    skip: int
    share: float  # Of the packet, which still arrives.
    delay: float  # For Harm.LATE and Harm.ECHOED, in seconds.
    opening: bytes = b""  # Only packets count that begin so, and the replies to them.


class _Link:
    """One connection. Once it is dark, neither end hears any more, not even that the other has closed."""

    def __init__(self, client: socket.socket, server: socket.socket) -> None:
        self.client, self.server = client, server
        self.is_dark = False
        self.last_request = b""
        self.was_cut = threading.Event()

    def cut(self) -> None:
        self.was_cut.set()
        for end in self.client, self.server:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.cut()
        self.client.close()
        self.server.close()


def _bound_socket() -> socket.socket:
    """A socket keeps its port while it does not listen only if it asked for that port by number."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = probe.getsockname()
        bound = socket.socket()
        try:
            bound.bind(address)
        except OSError:
            bound.close()
        else:
            # Otherwise the remains of its old connections would keep it from listening again.
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            return bound


class Relay:
    def __init__(self, target: Address, report: Callable[[str], None]) -> None:
        self.target = target
        self._report = report
        self._listener = _bound_socket()
        self.address = Address(*self._listener.getsockname())
        self._lock = threading.Lock()
        self._links: set[_Link] = set()
        self._traps: list[Trap] = []
        self._striking: set[Trap] = set()
        self._refuses = False
        self._flows = threading.Event()
        self._flows.set()
        self.listen()

    def listen(self) -> None:
        self._listener.listen(256)
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def stop_listening(self) -> None:
        """New connections are refused, as by a host with no server. The port stays taken."""
        if self._acceptor.is_alive():
            self._listener.shutdown(socket.SHUT_RDWR)
            self._acceptor.join()

    def close(self) -> None:
        self.stop_listening()
        self._listener.close()
        self.cut_all()

    def arm(self, trap: Trap) -> None:
        with self._lock:
            self._traps.append(trap)

    def disarm(self) -> None:
        """Returns once no packet is late any more. Connections that are dark stay so."""
        with self._lock:
            self._traps.clear()
        wait_until("late packets have arrived", lambda: not self._striking)

    def dark_connections(self) -> int:
        with self._lock:
            return sum(link.is_dark for link in self._links)

    def cut_all(self) -> None:
        with self._lock:
            for link in self._links:
                link.cut()

    @contextmanager
    def partitioned(self) -> Iterator[None]:
        """Nothing passes meanwhile, and nothing is lost."""
        self._flows.clear()
        try:
            yield
        finally:
            self._flows.set()

    @contextmanager
    def refusing(self) -> Iterator[None]:
        self._refuses = True
        self.cut_all()
        try:
            yield
        finally:
            self._refuses = False

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _dial(self) -> socket.socket:
        return socket.create_connection(self.target)

    def _serve(self, client: socket.socket) -> None:
        try:
            link = _Link(client, self._dial())
        except OSError:
            client.close()
            return
        try:
            for end in link.client, link.server:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError:
            link.close()
            return
        with self._lock:
            self._links.add(link)
            if self._refuses:
                link.cut()
        replies = threading.Thread(target=self._carry, args=(link, False), daemon=True)
        replies.start()
        self._carry(link, True)
        replies.join()
        if link.is_dark:
            link.was_cut.wait()
        with self._lock:
            self._links.remove(link)
        link.close()

    def _carry(self, link: _Link, to_server: bool) -> None:
        source, sink = (link.client, link.server) if to_server else (link.server, link.client)
        with suppress(OSError):
            while packet := source.recv(65536):
                self._flows.wait()
                if link.is_dark:
                    continue
                if to_server:
                    link.last_request = packet
                trap = self._sprung(to_server, link.last_request) if self._traps else None
                if trap is None:
                    sink.sendall(packet)
                    continue
                try:
                    self._strike(link, sink, packet, trap)
                finally:
                    self._striking.remove(trap)
        self._flows.wait()
        if not link.is_dark:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)

    def _sprung(self, to_server: bool, request: bytes) -> Trap | None:
        with self._lock:
            facing = (each for each in self._traps if each.to_server == to_server)
            trap = next((each for each in facing if request.startswith(each.opening)), None)
            if trap is None:
                return None
            trap.skip -= 1
            if trap.skip >= 0:
                return None
            self._traps.remove(trap)
            self._striking.add(trap)
            return trap

    def _strike(self, link: _Link, sink: socket.socket, packet: bytes, trap: Trap) -> None:
        count = int(len(packet) * trap.share)
        self._report(
            f"the connection from port {link.server.getsockname()[1]} {trap.harm.value} after {count} of "
            f"{len(packet)} bytes {'to' if trap.to_server else 'from'} the server: {packet[:400]!r}"
        )
        link.is_dark = trap.harm not in (Harm.LATE, Harm.ECHOED)
        sink.sendall(packet[:count])
        if trap.harm is Harm.CUT:
            link.cut()
        elif trap.harm is Harm.HALF_OPEN:
            link.client.shutdown(socket.SHUT_RDWR)
        elif trap.harm is Harm.LATE:
            link.was_cut.wait(trap.delay)
            sink.sendall(packet[count:])
        elif trap.harm is Harm.ECHOED:
            echo = replace(trap)
            self._striking.add(echo)
            threading.Thread(target=self._echo, args=(packet, echo), daemon=True).start()

    def _echo(self, packet: bytes, trap: Trap) -> None:
        """As a proxy that retries would. It does not wait long for the reply."""
        time.sleep(trap.delay)
        with suppress(OSError), self._dial() as server:
            server.settimeout(1)
            server.sendall(packet)
            server.recv(65536)
        self._striking.remove(trap)
