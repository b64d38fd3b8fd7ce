"""A small HTTP/1.1 server for POST, with limits on connections, sizes and time."""

import http.client
import re
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

_MOST_CONNECTIONS = 256
_LONGEST_HEAD = 128 * 1024
_LONGEST_BODY = 1024 * 1024
_IDLE_SECONDS = 60
_REQUEST_SECONDS = 5


@dataclass(frozen=True)
class Request:
    path: str
    headers: dict[str, str]
    body: bytes

    def header(self, name: str) -> str:
        return self.headers.get(name.lower(), "")


@dataclass(frozen=True)
class Response:
    status: int
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""


class _Unreadable(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


class _Connection:
    def __init__(self, peer: socket.socket) -> None:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peer = peer
        self._unread = bytearray()

    def read(self) -> Request:
        if not self._unread:
            self._receive(time.monotonic() + _IDLE_SECONDS)
        deadline = time.monotonic() + _REQUEST_SECONDS
        while (end := self._unread.find(b"\r\n\r\n", 0, _LONGEST_HEAD)) < 0:
            if len(self._unread) >= _LONGEST_HEAD:
                raise _Unreadable(431)
            self._receive(deadline)
        first, *lines = self._take(end + 4, deadline)[:end].decode("latin-1").split("\r\n")
        start = re.fullmatch(r"POST (\S+) HTTP/1\.1", first)
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        length = headers.get("content-length", "0")
        if not start or not re.fullmatch(r"[0-9]{1,18}", length):
            raise _Unreadable(400)
        if "transfer-encoding" in headers:
            raise _Unreadable(411)
        if int(length) > _LONGEST_BODY:
            raise _Unreadable(413)
        return Request(start[1], headers, self._take(int(length), deadline))

    def write(self, response: Response) -> None:
        headers = response.headers | {"Content-Length": str(len(response.body))}
        lines = [f"HTTP/1.1 {response.status} {http.client.responses[response.status]}"]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        self._peer.settimeout(_REQUEST_SECONDS)
        self._peer.sendall("\r\n".join([*lines, "", ""]).encode() + response.body)

    def _take(self, length: int, deadline: float) -> bytes:
        while len(self._unread) < length:
            self._receive(deadline)
        taken = bytes(self._unread[:length])
        del self._unread[:length]
        return taken

    def _receive(self, deadline: float) -> None:
        left = deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        self._peer.settimeout(left)
        data = self._peer.recv(65536)
        if not data:
            raise ConnectionResetError
        self._unread += data


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: tuple[str, int], answer: Callable[[Request], Response]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, socketserver.BaseRequestHandler)
        self._answer = answer
        self._room = threading.Semaphore(_MOST_CONNECTIONS)

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        if not self._room.acquire(blocking=False):
            return
        try:
            with suppress(OSError):
                self._converse(_Connection(request))
        finally:
            self._room.release()

    def _converse(self, connection: _Connection) -> None:
        try:
            while True:
                request = connection.read()
                connection.write(self._answer(request))
                if request.header("Connection").lower() == "close":
                    return
        except _Unreadable as error:
            connection.write(Response(error.status, {"Connection": "close"}))
