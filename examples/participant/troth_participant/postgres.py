"""PostgreSQL's side. A vote is a prepared transaction, whose gid holds the part's name and the XID."""

import os
import re
import secrets
import socket
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psycopg2
from psycopg2.extensions import TRANSACTION_STATUS_INTRANS, connection, cursor, parse_dsn

from .wire import Failure, Malformed, Xid

Work = Callable[[cursor], object]
Rows = list[tuple[Any, ...]]

_PATIENCE = 5
_IDLE_CONNECTIONS = 8
_LOCK_CLASS = 0x74726F74
_CONNECTING = {"connect_timeout": _PATIENCE, "keepalives_idle": 10, "tcp_user_timeout": 30_000}
# A dump and its restore carry no prepared transactions, and change one of these two.
_IDENTITY = """SELECT system_identifier || '.' || oid FROM pg_control_system(), pg_database
               WHERE datname = current_database()"""


def failure_from(error: Exception) -> Failure:
    if isinstance(error, Failure):
        return error
    if not isinstance(error, psycopg2.Error):
        return Failure(f"the service's work raised {type(error).__name__}")
    code = error.pgcode or ""
    outage = "none"
    if code.startswith("53"):
        outage = "down"
    elif code.startswith(("08", "57P")) or (not code and isinstance(error, psycopg2.OperationalError)):
        outage = "cut"
    message = error.diag.message_primary or str(error).strip()
    return Failure(message, code=code, retryable=code in ("40001", "40P01"), outage=outage)


def _query(link: connection, statement: str, *values: object) -> Rows:
    with link.cursor() as rows:
        rows.execute(statement, values or None)
        return [] if rows.description is None else rows.fetchall()


def _wait_until_empty(look: Callable[[], Rows], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE
    while look():
        if time.monotonic() > deadline:
            raise Failure(f"{what} did not end within {_PATIENCE} s", outage="down")
        time.sleep(0.005)


@dataclass(frozen=True)
class Vote:
    xid: Xid
    part: str
    since: int


class Store:
    """One service's votes in one database. Thread-safe.

    It creates the table troth_participants if there is none, and ends the sessions of its earlier life.
    """

    def __init__(self, url: str, name: str) -> None:
        if not re.fullmatch(r"\w{1,30}", name, re.ASCII):
            raise ValueError("the name must have 1 to 30 letters, digits and underscores")
        try:
            self._options: dict[str, Any] = _CONNECTING | parse_dsn(url)
        except psycopg2.Error:
            # Its message may quote the password.
            raise ValueError("the database's url is malformed") from None
        self._name = name
        self._life = secrets.token_hex(16)
        self._lock_key = zlib.crc32(name.encode()) >> 1
        self._idle: list[connection] = []
        self._idle_lock = threading.Lock()
        link = self._dial()
        try:
            self._identity: str = _query(link, _IDENTITY)[0][0]
            self._take_over(link)
        finally:
            link.close()
        self.journal = f"{name}.{self._identity}"

    def gid(self, xid: Xid, part: str) -> str:
        """At most 5 + 30 + 1 + 32 + 1 + 129 bytes, and PostgreSQL takes 199."""
        return f"part:{self._name}:{part}:{xid.text}"

    def votes(self) -> list[Vote]:
        rows = self.ask("""SELECT gid, (extract(epoch FROM prepared) * 1000)::bigint FROM pg_prepared_xacts
                           WHERE database = current_database()""")
        votes = []
        for gid, since in rows:
            if match := re.fullmatch(rf"part:{self._name}:([0-9a-f]{{32}}):(.+)", gid):
                with suppress(Malformed):
                    votes.append(Vote(Xid.parse(match[2]), match[1], since))
        return votes

    def finish(self, xid: Xid, part: str, *, commit: bool) -> bool:
        """False if it is not prepared. PostgreSQL flushes either ending before it answers."""
        try:
            self.ask("COMMIT PREPARED %s" if commit else "ROLLBACK PREPARED %s", self.gid(xid, part))
        except psycopg2.Error as error:
            if error.pgcode != "42704":
                raise
            return False
        return True

    def ask(self, statement: str, *values: object) -> Rows:
        """Runs a statement that is safe to repeat, outside any part."""
        with self._idle_lock:
            link = self._idle.pop() if self._idle else None
        if link:
            try:
                return self._ask_on(link, statement, *values)
            except psycopg2.Error:
                if not link.closed:
                    raise
        return self._ask_on(self.connect(), statement, *values)

    def connect(self) -> connection:
        link = self._dial()
        try:
            # The lock comes first. A later life then either finds this session, or has its own name here.
            _query(link, "SELECT pg_advisory_lock_shared(%s, %s)", _LOCK_CLASS, self._lock_key)
            found = _query(
                link, f"SELECT life, ({_IDENTITY}) FROM troth_participants WHERE name = %s", self._name
            )
            if found != [(self._life, self._identity)]:
                raise Failure(
                    "another instance has taken over, or the database was replaced\n"
                    "hint: run one instance, and restart it",
                    outage="down",
                )
        except BaseException:
            link.close()
            raise
        return link

    def _ask_on(self, link: connection, statement: str, *values: object) -> Rows:
        try:
            return _query(link, statement, *values)
        finally:
            with self._idle_lock:
                if not link.closed and len(self._idle) < _IDLE_CONNECTIONS:
                    self._idle.append(link)
                else:
                    link.close()

    def _dial(self) -> connection:
        try:
            link: connection = psycopg2.connect(**self._options)
        except psycopg2.Error as error:
            raise Failure(str(error).strip(), outage="down") from None
        link.autocommit = True
        return link

    def _take_over(self, link: connection) -> None:
        """A PREPARE that a killed process has sent can still land, until its session has gone."""
        if _query(link, "SHOW max_prepared_transactions") == [("0",)]:
            raise Failure("prepared transactions are disabled\nhint: set max_prepared_transactions")
        if _query(link, "SELECT WHERE to_regclass('troth_participants') IS NULL"):
            _query(link, "CREATE TABLE troth_participants (name text PRIMARY KEY, life text NOT NULL)")
        claim = """INSERT INTO troth_participants VALUES (%s, %s)
                   ON CONFLICT (name) DO UPDATE SET life = excluded.life"""
        _query(link, "BEGIN; SET LOCAL synchronous_commit = on")
        _query(link, claim, self._name, self._life)
        _query(link, "COMMIT")
        end = """SELECT pg_terminate_backend(pid) FROM pg_locks
                 WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (%s, %s, 2)
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""
        _wait_until_empty(lambda: _query(link, end, _LOCK_CLASS, self._lock_key), "an earlier session")


class Transaction:
    """One part's session. It is for one thread at a time, but any thread may call `end` at any time."""

    def __init__(self, store: Store, isolation: str, read_only: bool) -> None:
        self._store = store
        self._link = store.connect()
        try:
            whoami = "SELECT pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()"
            self._backend = _query(self._link, whoami)[0]
            level = "" if isolation == "default" else " ISOLATION LEVEL " + isolation.replace("_", " ")
            _query(self._link, "BEGIN" + level + (" READ ONLY" if read_only else ""))
            # libpq closes its descriptor after an error, and another connection may then get that number.
            self._socket = socket.socket(fileno=os.dup(self._link.fileno()))
        except BaseException:
            self._link.close()
            raise

    def run(self, work: Work) -> None:
        with self._link.cursor() as rows:
            work(rows)
        if self._link.get_transaction_status() != TRANSACTION_STATUS_INTRANS:
            raise Failure("the work has swallowed an SQL error, or has ended its transaction")

    def set_savepoint(self, depth: int) -> None:
        _query(self._link, f"SAVEPOINT troth_{depth:d}")

    def release_savepoint(self, depth: int) -> None:
        _query(self._link, f"RELEASE troth_{depth:d}")

    def return_to_savepoint(self, depth: int) -> None:
        _query(self._link, f"ROLLBACK TO troth_{depth:d}")

    def only_read(self) -> bool:
        """A serializable transaction can still fail at its commit, so it must prepare."""
        look = """SELECT WHERE txid_current_if_assigned() IS NULL
                  AND current_setting('transaction_read_only')::bool
                  AND current_setting('transaction_isolation') <> 'serializable'"""
        return bool(_query(self._link, look))

    def prepare(self, xid: Xid, part: str) -> None:
        self._conclude("PREPARE TRANSACTION", " %s", self._store.gid(xid, part))

    def commit(self) -> None:
        self._conclude("COMMIT")

    def close(self) -> None:
        with suppress(OSError):
            # This wakes a thread that waits in a statement, for which `close` would wait.
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
        self._link.close()

    def end(self) -> None:
        """Returns once the session has gone. One that waits for a lock does not notice a closed socket."""
        self.close()
        end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE (pid, backend_start) = (%s, %s)"
        _wait_until_empty(lambda: self._store.ask(end, *self._backend), "the part's session")

    def _conclude(self, command: str, rest: str = "", *values: object) -> None:
        with self._link.cursor() as rows:
            rows.execute(command + rest, values or None)
            # In a transaction that has failed, both commands roll back and raise nothing.
            if rows.statusmessage != command:
                raise Failure(f"the database rolled back at {command}")
