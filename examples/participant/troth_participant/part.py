"""The life of one part, from its first call to its ending."""

import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

from .postgres import Store, Transaction, Work, failure_from
from .wire import Failure, Token, Xid


class State(Enum):
    OPEN = auto()
    CLOSED = auto()  # A prepare has come, so no more calls are let in.
    READ_ONLY = auto()
    PREPARED = auto()
    DOOMED = auto()  # It will never vote yes, but its session or its PREPARE may still be in the database.
    ENDED = auto()


class Part:
    """Thread-safe. `_changed` guards the state, and is never held while the database is asked."""

    def __init__(self, store: Store, xid: Xid, state: State, name: str = "", deadline: float = 0) -> None:
        self.xid = xid
        self.name = name or secrets.token_hex(16)
        self.state = state
        self.deadline = deadline
        self._store = store
        self._from_earlier_life = state is State.PREPARED
        self._changed = threading.Condition()
        self._ending = threading.Lock()
        self._busy = False
        self._reason = Failure("the transaction has been prepared or has ended")
        self._used: set[int] = set()
        self._counted: set[int] = set()
        # These belong to the thread that has the turn.
        self._transaction: Transaction | None = None
        self._mode = ("", False)
        self._succeeded: set[int] = set()
        self._ran: list[int] = []
        self._savepoints: list[tuple[int, int]] = []  # Each name, and the length of `_ran` at the time.

    def may_have(self, call: int) -> bool:
        with self._changed:
            return self._from_earlier_life or call in self._used

    def let_in(self, call: int) -> None:
        with self._changed:
            if call in self._used:
                raise Failure(f"call {call} has come before")
            self._require(State.OPEN)
            self._used.add(call)
            self._counted.add(call)

    def run(self, token: Token, work: Work) -> None:
        with self._turn(State.OPEN):
            if token.call not in self._counted:
                raise Failure("the call was undone while it waited")
            transaction = self._transaction or self._begin(token)
            self._match_savepoints(transaction, token.savepoints)
            self._ran.append(token.call)
            if self._mode != (token.isolation, token.read_only):
                raise Failure("the call's isolation or read_only differs from that of the part's first call")
            transaction.run(work)
            self._succeeded.add(token.call)

    def commit_alone(self) -> None:
        """For a call with `no_transaction`."""
        with self._turn(State.OPEN):
            assert self._transaction
            self._transaction.commit()
            self._transaction.close()
        with self._changed:
            self._move(State.ENDED)

    def undo(self, start: int) -> None:
        with self._doomed_by_failure(), self._turn(State.OPEN):
            depths = [depth for depth, (name, _) in enumerate(self._savepoints) if name == start]
            if not self._transaction or not depths:
                raise Failure(f"the part has no savepoint {start}")
            depth = depths[-1]
            length = self._savepoints[depth][1]
            if self._ran[:length] != [call for call in self._ran if call < start]:
                raise Failure(f"calls have overtaken each other around savepoint {start}")
            self._transaction.return_to_savepoint(depth)
            del self._savepoints[depth + 1 :]
            del self._ran[length:]
            with self._changed:
                self._counted = {call for call in self._counted if call < start}

    def prepare(self, calls: set[int], only_if_read: bool) -> str:
        """Returns the vote, or raises the reason for a no."""
        with self._changed:
            if self.state is State.OPEN:
                self._move(State.CLOSED)
        with self._doomed_by_failure(), self._turn(State.CLOSED, State.READ_ONLY, State.PREPARED):
            if self.state is State.PREPARED:
                return "yes"
            if calls != self._counted:
                raise Failure(f"the caller counts calls {sorted(calls)}, the part {sorted(self._counted)}")
            if not self._transaction or not calls <= self._succeeded:
                raise Failure("a call has failed")
            if self._transaction.only_read():
                self._vote(State.READ_ONLY)
                return "read_only"
            if only_if_read:
                return "wrote"
            self._transaction.prepare(self.xid, self.name)
            # Crash here: the next life lists a vote that the caller never got, and the caller rolls it back.
            self._vote(State.PREPARED)
            self._transaction.close()
            return "yes"

    def doom(self, reason: Failure) -> bool:
        """Bars a part from voting yes, unless it has. If true, `clean_up` is due."""
        with self._changed:
            if self.state in (State.OPEN, State.CLOSED, State.READ_ONLY):
                self._reason = reason
                self._move(State.DOOMED)
            return self.state is State.DOOMED

    def doom_if_late(self) -> bool:
        if time.monotonic() < self.deadline:
            return self.state is State.DOOMED
        return self.doom(Failure("the deadline has passed", timed_out=True))

    def clean_up(self) -> None:
        """Rolls back a doomed part. If it raises, the part stays doomed."""
        with self._ending:
            if self.state is not State.DOOMED:
                return
            if self._transaction:
                self._transaction.end()
                self._store.finish(self.xid, self.name, commit=False)
            with self._changed:
                self._move(State.ENDED)

    def finish(self, *, commit: bool) -> str:
        """Returns the ending."""
        with self._changed:
            if self.state is State.ENDED:
                return "unknown"
            only_read = self.state is State.READ_ONLY
            doomed_before = self.state is State.DOOMED
            doomed = self.doom(Failure("the transaction has ended"))
        if doomed:
            self.clean_up()
            if commit and doomed_before:
                # It may have voted read_only, and then `rolled_back` would be a false alarm.
                return "unknown"
            return "committed" if commit and only_read else "rolled_back"
        with self._ending:
            found = self._store.finish(self.xid, self.name, commit=commit)
            with self._changed:
                self._move(State.ENDED)
        return ("committed" if commit else "rolled_back") if found else "unknown"

    def _begin(self, token: Token) -> Transaction:
        transaction = Transaction(self._store, token.isolation, token.read_only)
        with self._changed:
            if self.state in (State.DOOMED, State.ENDED):
                transaction.close()
                raise self._refusal()
            self._transaction = transaction
        self._mode = (token.isolation, token.read_only)
        return transaction

    def _match_savepoints(self, transaction: Transaction, wanted: list[int]) -> None:
        kept = 0
        while kept < min(len(wanted), len(self._savepoints)) and wanted[kept] == self._savepoints[kept][0]:
            kept += 1
        if kept < len(self._savepoints):
            transaction.release_savepoint(kept)
            del self._savepoints[kept:]
        for name in wanted[kept:]:
            transaction.set_savepoint(len(self._savepoints))
            self._savepoints.append((name, len(self._ran)))

    def _vote(self, state: State) -> None:
        with self._changed:
            self._require(State.CLOSED, state)
            self._move(state)

    @contextmanager
    def _turn(self, *states: State) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._busy or self.state not in states)
            self._require(*states)
            self._busy = True
        try:
            yield
        except Exception as error:
            raise self._refusal() if self.state not in states else failure_from(error) from error
        finally:
            with self._changed:
                self._busy = False
                self._changed.notify_all()

    @contextmanager
    def _doomed_by_failure(self) -> Iterator[None]:
        try:
            yield
        except Failure as failure:
            self.doom(failure)
            raise

    def _require(self, *states: State) -> None:
        self.doom_if_late()
        if self.state not in states:
            raise self._refusal()

    def _refusal(self) -> Failure:
        return Failure(str(self._reason), timed_out=self._reason.timed_out)

    def _move(self, state: State) -> None:
        self.state = state
        self._changed.notify_all()
