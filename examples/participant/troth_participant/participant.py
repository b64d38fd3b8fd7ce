"""All parts of a service: which calls are let in, and which part a request is for."""

import logging
import threading
import time
from collections import deque
from dataclasses import dataclass

from .part import Part, State
from .postgres import Store, Vote, Work, failure_from
from .wire import REFUSED, Failure, Malformed, Secret, Token, Xid

_CLOCK_SKEW = 300
_TICK = 0.05
_log = logging.getLogger(__name__)

# The XID, and the call's number if it has `no_transaction`, or else 0.
_Key = tuple[Xid, int]


@dataclass(frozen=True)
class Receipt:
    """Send `text` with the reply, whatever has happened. What the work raised is `failure.__cause__`."""

    text: str
    failure: Failure | None


class Participant:
    """Thread-safe. A part lasts at most `longest` seconds before its vote."""

    def __init__(self, store: Store, secret: Secret, *, longest: float = 60, most_parts: int = 64) -> None:
        self.secret = secret
        self.journal = store.journal
        self._store = store
        self._longest = longest
        self._most_parts = most_parts
        self._lock = threading.Lock()
        self._dead_runs: set[str] = set()
        self._live: dict[_Key, Part] = {
            (vote.xid, 0): Part(store, vote.xid, State.PREPARED, vote.part) for vote in store.votes()
        }
        self._ended: dict[_Key, Part] = {}
        self._to_forget: deque[tuple[float, _Key]] = deque()
        threading.Thread(target=self._watch, daemon=True).start()

    def join(self, token_text: str, work: Work) -> Receipt:
        """Runs `work(cursor)` in the caller's transaction, unless the call is refused.

        The work must not commit, roll back, or keep the cursor. If it raises, the call fails.
        """
        try:
            token = self.secret.open_token(token_text)
        except Malformed as error:
            return Receipt(REFUSED, Failure(str(error)))
        key = (token.xid, token.call if token.no_transaction else 0)
        failure = None
        try:
            self._run(self._let_in(key, token), token, work)
        except Failure as error:
            failure = error
        part = None if token.no_transaction else self._find(token.xid)
        content: dict[str, object] = {
            "xid": token.xid.text,
            "call": token.call,
            "journal": self.journal,
            "part": part.name if part and part.may_have(token.call) else "",
            "wrote": not token.read_only,
        }
        if failure:
            content["failure"] = failure.content()
        return Receipt(self.secret.seal_receipt(content), failure)

    def prepare(self, xid: Xid, name: str, calls: set[int], only_if_read: bool) -> str:
        part = self._named(xid, name)
        try:
            return part.prepare(calls, only_if_read)
        except Failure:
            self._try_clean_up(part)
            raise

    def undo(self, xid: Xid, name: str, start: int) -> None:
        self._named(xid, name).undo(start)

    def finish(self, xid: Xid, name: str, *, commit: bool) -> str:
        with self._lock:
            part = self._held((xid, 0))
            if not part:
                self._remember((xid, 0), Part(self._store, xid, State.ENDED))
        ending = part.finish(commit=commit) if part and name in ("", part.name) else "unknown"
        if ending == "unknown":
            # Only the database can say that there is no vote: a failover may have brought one back.
            for vote in self.votes():
                is_meant = vote.xid == xid and name in ("", vote.part)
                if is_meant and self._store.finish(xid, vote.part, commit=commit):
                    ending = "committed" if commit else "rolled_back"
        # An open part under a decided XID is a late call's, and no concern of the caller.
        return "unknown" if commit and not name and ending == "rolled_back" else ending

    def end_runs(self, runs: set[str]) -> None:
        with self._lock:
            self._dead_runs |= runs
            reason = Failure("the caller's run is dead")
            doomed = [part for part in self._live.values() if part.xid.run in runs and part.doom(reason)]
        for part in doomed:
            self._try_clean_up(part)

    def lingering(self, runs: set[str]) -> set[str]:
        unsettled = (State.OPEN, State.CLOSED, State.DOOMED)
        with self._lock:
            return runs & {part.xid.run for part in self._live.values() if part.state in unsettled}

    def votes(self) -> list[Vote]:
        return self._store.votes()

    def _let_in(self, key: _Key, token: Token) -> Part:
        if time.time() > token.expires + _CLOCK_SKEW:
            raise Failure("the token has expired\nhint: compare the two clocks", timed_out=True)
        if self.journal in token.journals_above:
            raise Failure("the call has come in a loop")
        with self._lock:
            if token.xid.run in self._dead_runs:
                raise Failure("the caller's run is dead")
            part = self._held(key)
            if not part:
                sessions = sum(p.state not in (State.PREPARED, State.ENDED) for p in self._live.values())
                if sessions >= self._most_parts:
                    raise Failure(f"{sessions} parts are open\nhint: raise most_parts", outage="down")
                deadline = time.monotonic() + min(token.seconds_left, self._longest)
                part = self._live[key] = Part(self._store, token.xid, State.OPEN, deadline=deadline)
            part.let_in(token.call)
            return part

    def _run(self, part: Part, token: Token, work: Work) -> None:
        try:
            part.run(token, work)
            if token.no_transaction:
                part.commit_alone()
        finally:
            if token.no_transaction and part.doom(Failure("the call has failed")):
                self._try_clean_up(part)

    def _named(self, xid: Xid, name: str) -> Part:
        part = self._find(xid)
        if not part or part.name != name:
            raise Failure("the service does not have that part. It may have restarted")
        return part

    def _find(self, xid: Xid) -> Part | None:
        with self._lock:
            return self._held((xid, 0))

    def _held(self, key: _Key) -> Part | None:
        return self._live.get(key) or self._ended.get(key)

    def _remember(self, key: _Key, part: Part) -> None:
        self._ended[key] = part
        self._to_forget.append((time.monotonic() + self._longest + _CLOCK_SKEW, key))

    def _watch(self) -> None:
        cleaning: dict[Part, threading.Thread] = {}
        while True:
            time.sleep(_TICK)
            with self._lock:
                for key in [key for key, part in self._live.items() if part.state is State.ENDED]:
                    self._remember(key, self._live.pop(key))
                while self._to_forget and self._to_forget[0][0] < time.monotonic():
                    del self._ended[self._to_forget.popleft()[1]]
                doomed = [part for part in self._live.values() if part.doom_if_late()]
            # A thread for each, so that a session that is slow to end holds up no other deadline.
            cleaning = {part: thread for part, thread in cleaning.items() if thread.is_alive()}
            for part in set(doomed) - cleaning.keys():
                cleaning[part] = threading.Thread(target=self._keep_cleaning, args=[part], daemon=True)
                cleaning[part].start()

    def _keep_cleaning(self, part: Part) -> None:
        while not self._try_clean_up(part):
            time.sleep(1)

    @staticmethod
    def _try_clean_up(part: Part) -> bool:
        try:
            part.clean_up()
        except Exception as error:
            _log.warning("%s is not rolled back yet: %s", part.xid.text, failure_from(error))
            return False
        return True
