"""Plays one caller. Each receipt and reply is checked for its form as it passes."""

import json
import re
import secrets
import time
from collections.abc import Callable
from typing import Any

from .target import Broken, Json, Target, eventually, expect

# A deadline that a rule waits for, in milliseconds.
SHORT = 1000


def fresh_id() -> str:
    return "check-" + secrets.token_hex(8)


def _check_name(name: object, what: str) -> None:
    expect(isinstance(name, str) and re.fullmatch(r"[!-~]{1,128}", name), f"{what} is named {name!r}")


def _check_failure(failure: object, what: str) -> None:
    if not isinstance(failure, dict) or not isinstance(failure.get("message"), str):
        raise Broken(f"{what} needs a failure with a message, and has {failure!r}")
    expect(failure.get("outage") in (None, "none", "down", "cut"), f"{what} has an unknown outage")
    for name, kind in (("code", str), ("retryable", bool), ("timed_out", bool)):
        expect(failure.get(name) is None or isinstance(failure[name], kind), f"{what} has a malformed {name}")


class Caller:
    """An application of its own, so that no rule sees the parts of another."""

    def __init__(self, target: Target, application: str = "") -> None:
        self.target = target
        self.application = application or "check_" + secrets.token_hex(4)
        self.run = secrets.token_hex(8)
        self.journal = ""
        self._transactions: list[Transaction] = []

    def begin(self, run: str = "", application: str = "", resource: str = "service") -> "Transaction":
        number = len(self._transactions) + 1
        transaction = Transaction(self, application or self.application, run or self.run, number, resource)
        self._transactions.append(transaction)
        return transaction

    def body(self, **fields: object) -> bytes:
        return json.dumps({"run": self.run, "nonce": secrets.token_hex(8)} | fields).encode()

    def request(self, action: str, **fields: object) -> tuple[int, Json]:
        status, reply = self.target.request(action, self.body(**fields))
        if status == 200:
            self.note_journal(reply.get("journal"))
        if status != 200 or "failure" in reply or reply.get("vote") == "no":
            _check_failure(reply.get("failure"), f"the reply to {action}")
        return status, reply

    def ask(self, action: str, **fields: object) -> Json:
        """Asks again after a 503, as recovery would."""
        deadline = time.monotonic() + 3
        while True:
            status, reply = self.request(action, **fields)
            if status != 503 or time.monotonic() > deadline:
                expect(status == 200, f"{action} got {status}: {reply.get('failure')}")
                return reply
            time.sleep(0.05)

    def note_journal(self, journal: object) -> None:
        _check_name(journal, "the journal")
        self.journal = self.journal or str(journal)
        expect(journal == self.journal, f"the journal was {self.journal}, and is now {journal}")

    def look(self, **fields: object) -> tuple[set[str], list[str]]:
        """Returns the prepared XIDs and the lingering runs."""
        defaults: dict[str, object] = {"application": self.application, "runs": [self.run]}
        reply = self.ask("list", **defaults | fields)
        expect(isinstance(reply.get("prepared"), list), "the reply to list has no `prepared`")
        return {entry["xid"] for entry in reply["prepared"]}, reply.get("lingering_runs", [])

    def prepared(self) -> set[str]:
        return self.look()[0]

    def bury(self, run: str) -> set[str]:
        """Ends a run, and returns what is prepared once it no longer lingers."""
        prepared: set[str] = set()

        def has_gone() -> bool:
            nonlocal prepared
            prepared, lingering = self.look(dead_runs=[run], end_dead_runs=True)
            return run not in lingering

        eventually(has_gone, "a dead run lingers for ever")
        return prepared

    def expect_ids(self, present: list[str], absent: list[str]) -> None:
        committed = self.target.committed()
        expect(committed >= set(present), "work that should have committed is missing")
        expect(not committed & set(absent), "work has committed that should not have")

    def expect_released(self, key: str) -> None:
        """Only if a part is rolled back can another transaction commit the same id."""
        self.expect_ids([], [key])

        def commits() -> bool:
            other = self.begin()
            if "failure" not in other.send(key, time_left=SHORT) and other.vote() == "yes":
                other.finish("commit")
            else:
                other.finish("rollback", part="")
            return key in self.target.committed()

        eventually(commits, "the part still holds its id, so it was not rolled back", 3)

    def taken_id(self) -> str:
        transaction = self.begin()
        key = transaction.call()
        transaction.commit()
        return key

    def restart(self) -> None:
        self.target.restart()
        self.wait_for_service()

    def wait_for_service(self, seconds: float = 20) -> None:
        deadline = time.monotonic() + seconds
        while True:
            try:
                self.prepared()
                self.target.transfer(None, fresh_id())
                return
            except Broken:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    def clean_up(self) -> None:
        for transaction in self._transactions:
            if not transaction.has_ended:
                self.ask("rollback", xid=transaction.xid)
        runs = sorted({transaction.run for transaction in self._transactions})
        for xid in self.look(runs=runs)[0] & {transaction.xid for transaction in self._transactions}:
            self.ask("rollback", xid=xid)
            self.ask("acknowledge", xid=xid)
        left = self.look(runs=runs)[0]
        expect(not left, f"still listed after a rollback: {sorted(left)}")


class Transaction:
    def __init__(self, caller: Caller, application: str, run: str, number: int, resource: str) -> None:
        self.run = run
        self.xid = f"troth1:{application}-{run}-{number}:{resource}"
        self.part = ""
        self.calls: list[int] = []
        self.has_ended = False
        self._caller = caller
        self._application = application
        self._last_call = 0

    def token(self, time_left: int = 20_000, **fields: object) -> Json:
        self._last_call += 1
        self.has_ended = False
        return {
            "xid": self.xid,
            "call": self._last_call,
            "application": self._application,
            "callers": [self.xid.split(":")[1] + "@"],
            "time_left": time_left,
            "expires": int(time.time() * 1000) + time_left,
        } | fields

    def send(self, key: str, time_left: int = 20_000, **fields: object) -> Json:
        """Makes a call, and returns its receipt."""
        return self.deliver(self.token(time_left, **fields), key)

    def deliver(self, token: Json, key: str) -> Json:
        target = self._caller.target
        receipt = target.open_receipt(target.transfer(target.seal(token), key))
        expect(
            (receipt.get("xid"), receipt.get("call")) == (self.xid, token["call"]),
            "a receipt's xid or call differs from its token's",
        )
        expect(isinstance(receipt.get("wrote"), bool), "a receipt has no `wrote`")
        if "failure" in receipt:
            _check_failure(receipt["failure"], "a receipt")
        if receipt.get("part"):
            _check_name(receipt["part"], "a part")
            self._caller.note_journal(receipt.get("journal"))
            self.part = self.part or receipt["part"]
            if receipt["part"] == self.part and token["call"] not in self.calls:
                self.calls.append(token["call"])
        return receipt

    def call(self, key: str = "", time_left: int = 20_000, **fields: object) -> str:
        """Makes a call that must succeed, and returns the id that it has stored."""
        key = key or fresh_id()
        receipt = self.send(key, time_left, **fields)
        expect("failure" not in receipt, f"a valid call has failed: {receipt.get('failure')}")
        expect(receipt.get("part"), "the receipt of a call with work names no part")
        expect(receipt["part"] == self.part, "two calls of one XID have different parts")
        expect(receipt["wrote"], "the receipt of a call that wrote says that it did not")
        return key

    def expect_failure(self, what: str, key: str = "", **fields: Any) -> Json:
        receipt = self.send(key or fresh_id(), **fields)
        expect("failure" in receipt, f"{what} has succeeded")
        return receipt

    def ask(self, action: str, **fields: object) -> Json:
        defaults: dict[str, object] = {"xid": self.xid, "part": self.part, "journal": self._caller.journal}
        given = {name: value for name, value in (defaults | fields).items() if value != ""}
        return self._caller.ask(action, **{"run": self.run} | given)

    def vote(self, **fields: object) -> str:
        defaults: dict[str, object] = {"calls": sorted(self.calls)}
        return str(self.ask("prepare", **defaults | fields).get("vote"))

    def expect_vote(self, *allowed: str, **fields: object) -> None:
        vote = self.vote(**fields)
        expect(vote in allowed, f"the vote is {vote}, and must be {' or '.join(allowed)}")

    def undo(self, start: int) -> bool:
        self.calls = [call for call in self.calls if call < start]
        return "failure" not in self.ask("undo", **{"from": start})

    def finish(self, action: str, *allowed: str, **fields: object) -> str:
        allowed = allowed or ("committed", "rolled_back", "unknown")
        ending = str(self.ask(action, **fields).get("ending"))
        expect(ending in allowed, f"{action} gave {ending}, and must give {' or '.join(allowed)}")
        self.has_ended = ending != "unknown"
        return ending

    def commit(self) -> None:
        self.expect_vote("yes")
        self.finish("commit", "committed")


Rule = Callable[[Caller], None]
RULES: list[tuple[Rule, bool]] = []


def rule(function: Rule) -> Rule:
    """Its name is what is printed if it fails."""
    RULES.append((function, False))
    return function


def restart_rule(function: Rule) -> Rule:
    RULES.append((function, True))
    return function
