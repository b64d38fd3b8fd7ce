"""The participant under test, as seen from outside. It shares no code with the example participant."""

import base64
import hmac
import http.client
import json
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

Json = dict[str, Any]
PATIENCE = 5


class Broken(Exception):
    """The participant has broken a rule."""


def expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise Broken(otherwise)


def eventually(condition: Callable[[], object], otherwise: str, seconds: float = PATIENCE) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        expect(time.monotonic() < deadline, otherwise)
        time.sleep(0.05)


def parse(data: bytes, what: str) -> Json:
    try:
        content = json.loads(data.decode())
    except ValueError:
        raise Broken(f"{what} is not JSON: {data[:80]!r}") from None
    expect(isinstance(content, dict), f"{what} is not a JSON object")
    return {name: value for name, value in content.items() if value is not None}


def connect(url: str) -> http.client.HTTPConnection:
    parts = urlsplit(url)
    if parts.scheme == "https":
        return http.client.HTTPSConnection(parts.netloc, timeout=PATIENCE)
    return http.client.HTTPConnection(parts.netloc, timeout=PATIENCE)


@dataclass(frozen=True)
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes
    will_close: bool


def post(url: str, headers: dict[str, str], body: bytes) -> Answer:
    with closing(connect(url)) as connection:
        return post_on(connection, url, headers, body)


def post_on(connection: http.client.HTTPConnection, url: str, headers: dict[str, str], body: bytes) -> Answer:
    parts = urlsplit(url)
    try:
        connection.request("POST", parts.path + (f"?{parts.query}" if parts.query else ""), body, headers)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read(), response.will_close)
    except (OSError, http.client.HTTPException) as error:
        raise Broken(f"no reply to POST {parts.path}: {error!r}") from None


class Target:
    def __init__(self, manager: str, transfer: str, secret: bytes, ids: str, restart: str | None) -> None:
        self.manager = manager.rstrip("/")
        self._transfer = transfer
        self._secret = secret
        self._ids = ids
        self._restart = restart

    def sign(self, purpose: str, text: bytes) -> str:
        return hmac.digest(self._secret, purpose.encode() + b"\n" + text, "sha256").hex()

    def seal(self, content: object, purpose: str = "token") -> str:
        text = b"troth1." + base64.urlsafe_b64encode(json.dumps(content).encode()).rstrip(b"=")
        return f"{text.decode()}.{self.sign(purpose, text)}"

    def transfer(self, token: str | None, key: str) -> str:
        """Returns the receipt's text."""
        answer = post(self._transfer, {} if token is None else {"Troth-Transaction": token}, key.encode())
        expect("Troth-Receipt" in answer.headers, f"a reply with status {answer.status} has no receipt")
        return str(answer.headers["Troth-Receipt"])

    def open_receipt(self, receipt: str) -> Json:
        expect(receipt != "troth1.refused", "a valid token got troth1.refused\nhint: compare the secrets")
        text, _, signature = receipt.rpartition(".")
        expect(text.startswith("troth1.") and not set(text) & set("=+/"), "a receipt has the wrong form")
        expect(signature == self.sign("receipt", text.encode()), "a receipt is wrongly signed")
        return parse(base64.urlsafe_b64decode(text.removeprefix("troth1.") + "=="), "a receipt")

    def headers(self, action: str, body: bytes) -> dict[str, str]:
        signature = self.sign("request", f"{action}\n".encode() + body)
        return {"Content-Type": "application/json", "Troth-Signature": signature}

    def request(self, action: str, body: bytes) -> tuple[int, Json]:
        headers = self.headers(action, body)
        answer = post(f"{self.manager}/troth/1/{action}", headers, body)
        expect(answer.status != 401, f"a signed {action} got 401\nhint: compare the secrets")
        expect(answer.status in (200, 400, 503), f"{action} got status {answer.status}")
        signed = f"{headers['Troth-Signature']}\n{answer.status}\n".encode() + answer.body
        expect(
            answer.headers["Troth-Signature"] == self.sign("reply", signed),
            f"the reply to {action} is wrongly signed",
        )
        return answer.status, parse(answer.body, f"the reply to {action}")

    def committed(self) -> set[str]:
        return {line.strip() for line in self._shell("--ids", self._ids, subprocess.PIPE).splitlines()}

    def restart(self) -> None:
        assert self._restart
        # The new process would keep a pipe open.
        self._shell("--restart", self._restart, subprocess.DEVNULL)

    @staticmethod
    def _shell(option: str, command: str, output: int) -> str:
        try:
            done = subprocess.run(
                command, shell=True, stdin=subprocess.DEVNULL, stdout=output, timeout=30, check=False
            )
        except subprocess.TimeoutExpired:
            raise Broken(f"the command of {option} did not end within 30 s") from None
        expect(done.returncode == 0, f"the command of {option} ended with status {done.returncode}")
        return (done.stdout or b"").decode(errors="replace")
