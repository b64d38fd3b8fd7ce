"""A deployment as plain data. deployment/drawing.py makes one from a seed."""

from dataclasses import dataclass
from enum import StrEnum

ACCOUNTS = 3

# The names of the resources that are not databases.
QUEUE = "queue"
OUTBOX = "outbox"
TCC = "tcc"


class Make(StrEnum):
    """The values are those of `type` in troth.toml."""

    POSTGRES = "postgres"
    MARIADB = "mariadb"
    MYSQL = "mysql"


class Level(StrEnum):
    SERVER = "server"
    ROLE = "role"  # Only PostgreSQL has settings for a role. Elsewhere it is the default of all sessions.
    POOLER = "pooler"
    PRIVILEGE = "privilege"


class Risk(StrEnum):
    """Whether a setting lets a crash undo a commit. No round cuts the power, so each is played regardless."""

    NONE = "none"
    OVERRIDDEN = "overridden"  # Troth overrides it for its own transactions. `troth doctor` may object.
    UNSAFE = "unsafe"  # Troth cannot override it. `troth doctor` must object, and start-up must warn.


@dataclass(frozen=True)
class Setting:
    level: Level
    name: str
    value: str
    risk: Risk = Risk.NONE


@dataclass(frozen=True)
class DatabaseLayout:
    name: str
    make: Make
    has_tls: bool = False
    has_pooler: bool = False
    has_standby: bool = False
    lists_both_hosts: bool = False  # Otherwise one address moves to the new primary.
    pool: int = 8
    statement_cache: int = 256
    max_lifetime: float = 1800.0
    settings: tuple[Setting, ...] = ()

    def settings_at(self, level: Level) -> dict[str, str]:
        return {setting.name: setting.value for setting in self.settings if setting.level is level}


@dataclass(frozen=True)
class Layout:
    databases: tuple[DatabaseLayout, ...]
    journal_on: str | None = None  # None gives each instance a local journal.
    instances: int = 1
    clients: int = 4  # Of each instance.
    loop_threads: int = 1
    has_queue: bool = False
    outbox_on: str | None = None
    relays_to_queue: bool = False  # Otherwise to a callback.
    reply_timeout: float = 1.0
    counts_crashes: bool = False
    lease: float = 2.0

    def names(self, make: Make | None = None) -> list[str]:
        return [database.name for database in self.databases if make in (None, database.make)]

    def make_of(self, name: str) -> Make:
        return next(database.make for database in self.databases if database.name == name)
