"""Signatures, and the shapes of what is signed."""

import base64
import hmac
import json
import re
from dataclasses import dataclass

REFUSED = "troth1.refused"
ISOLATIONS = ("default", "read_uncommitted", "read_committed", "repeatable_read", "serializable")

_TOKEN = re.compile(r"(troth1\.([\w-]{1,65536}))\.([0-9a-f]{64})", re.ASCII)
_XID = re.compile(r"troth1:[\w.]+-([0-9a-f]{16})-[\w.:-]+", re.ASCII)


class Malformed(Exception):
    pass


class Failure(Exception):
    """Why a call or a request has failed. Work may raise one to choose what the caller is told."""

    def __init__(
        self,
        message: str,
        *,
        code: str = "",
        retryable: bool = False,
        timed_out: bool = False,
        outage: str = "none",
    ) -> None:
        super().__init__(message)
        self.code = code
        self.retryable = retryable
        self.timed_out = timed_out
        self.outage = outage

    def content(self) -> dict[str, object]:
        return {
            "message": str(self).encode(errors="replace")[:1500].decode(errors="ignore") or "it failed",
            "code": self.code,
            "retryable": self.retryable,
            "timed_out": self.timed_out,
            "outage": self.outage,
        }


@dataclass(frozen=True)
class Xid:
    text: str
    run: str

    @staticmethod
    def parse(text: str) -> "Xid":
        match = _XID.fullmatch(text)
        if not match or len(text) > 129:
            raise Malformed('"xid" is not an XID')
        return Xid(text, match[1])


class Fields:
    """A JSON object. A field of the wrong type raises Malformed."""

    def __init__(self, data: bytes) -> None:
        try:
            content = json.loads(data.decode())
        except (ValueError, RecursionError):
            raise Malformed("it is not JSON") from None
        if not isinstance(content, dict):
            raise Malformed("it is not a JSON object")
        self._content = {name: value for name, value in content.items() if value is not None}

    def flag(self, name: str) -> bool:
        value = self._content.get(name, False)
        if not isinstance(value, bool):
            raise Malformed(f'"{name}" must be true or false')
        return value

    def text(self, name: str) -> str:
        return self._text(name, self._content.get(name, ""))

    def texts(self, name: str) -> list[str]:
        return [self._text(name, value) for value in self._list(name)]

    def number(self, name: str) -> int:
        return self._number(name, self._content.get(name, 0))

    def numbers(self, name: str) -> list[int]:
        return [self._number(name, value) for value in self._list(name)]

    def xid(self) -> Xid:
        return Xid.parse(self.text("xid"))

    def _list(self, name: str) -> list[object]:
        value = self._content.get(name, [])
        if not isinstance(value, list):
            raise Malformed(f'"{name}" must be a list')
        return value

    @staticmethod
    def _text(name: str, value: object) -> str:
        if not isinstance(value, str):
            raise Malformed(f'"{name}" takes text')
        return value

    @staticmethod
    def _number(name: str, value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value < 2**53:
            raise Malformed(f'"{name}" takes whole numbers from 0 to 2^53 - 1')
        return value


class Token:
    def __init__(self, fields: Fields) -> None:
        self.xid = fields.xid()
        self.call = fields.number("call")
        self.seconds_left = fields.number("time_left") / 1000
        self.expires = fields.number("expires") / 1000
        self.isolation = fields.text("isolation") or "default"
        self.read_only = fields.flag("read_only")
        self.savepoints = fields.numbers("savepoints")
        self.no_transaction = fields.flag("no_transaction")
        self.journals_above = [caller.partition("@")[2] for caller in fields.texts("callers")]
        if not self.journals_above:
            raise Malformed('"callers" is missing')
        is_rising = self.savepoints == sorted(set(self.savepoints))
        if self.call == 0 or self.isolation not in ISOLATIONS or not is_rising:
            raise Malformed('"call", "isolation" or "savepoints" is out of range')


class Secret:
    def __init__(self, key: bytes) -> None:
        if len(key) < 16:
            raise ValueError("the secret must have at least 16 bytes")
        self._key = key

    def sign(self, purpose: str, text: bytes) -> str:
        return hmac.digest(self._key, purpose.encode() + b"\n" + text, "sha256").hex()

    def has_signed(self, purpose: str, text: bytes, signature: str) -> bool:
        return signature.isascii() and hmac.compare_digest(self.sign(purpose, text), signature)

    def open_token(self, text: str) -> Token:
        match = _TOKEN.fullmatch(text)
        if not match or not self.has_signed("token", match[1].encode(), match[3]):
            raise Malformed("the token is missing, malformed or wrongly signed")
        try:
            content = base64.urlsafe_b64decode(match[2] + "==")
        except ValueError:
            raise Malformed("the token's content is not base64url") from None
        return Token(Fields(content))

    def seal_receipt(self, content: dict[str, object]) -> str:
        text = b"troth1." + base64.urlsafe_b64encode(encode(content)).rstrip(b"=")
        return f"{text.decode()}.{self.sign('receipt', text)}"


def encode(content: dict[str, object]) -> bytes:
    return json.dumps(content, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
