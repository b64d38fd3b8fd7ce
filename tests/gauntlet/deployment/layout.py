"""A deployment as plain data. deployment/drawing.py makes one from a seed."""

from dataclasses import dataclass
from enum import StrEnum

ACCOUNTS = 3

# The application whose instances begin the transactions. Any other is a service.
TOP = "shop"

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
class ServiceLayout:
    name: str
    callers: tuple[str, ...] = (TOP,)
    databases: tuple[str, ...] = ()  # No other application connects to them.
    journal_on: str | None = None
    replicas: int = 1  # More than one need a shared journal.
    has_tls: bool = False  # On its wire.


@dataclass(frozen=True)
class Layout:
    databases: tuple[DatabaseLayout, ...]
    services: tuple[ServiceLayout, ...] = ()
    journal_on: str | None = None  # None gives each instance a local journal.
    instances: int = 1
    clients: int = 4  # Of each instance.
    loop_threads: int = 1
    has_queue: bool = False
    outbox_on: str | None = None  # The outbox belongs to that database's owner.
    relays_to_queue: bool = False  # Otherwise to a callback.
    reply_timeout: float = 1.0
    counts_crashes: bool = False
    lease: float = 2.0

    def names(self, make: Make | None = None) -> list[str]:
        return [database.name for database in self.databases if make in (None, database.make)]

    def make_of(self, name: str) -> Make:
        return next(database.make for database in self.databases if database.name == name)

    def owner_of(self, resource: str) -> str:
        """The application that has it in its config."""
        held = self.outbox_on if resource == OUTBOX else resource
        return next((service.name for service in self.services if held in service.databases), TOP)

    def owned_by(self, application: str) -> list[DatabaseLayout]:
        return [database for database in self.databases if self.owner_of(database.name) == application]

    def called_by(self, application: str) -> list[ServiceLayout]:
        return [service for service in self.services if application in service.callers]

    def journal_of(self, application: str) -> str | None:
        return next((each.journal_on for each in self.services if each.name == application), self.journal_on)

    def routes(self, start: str, end: str) -> list[tuple[str, ...]]:
        """Each is the services that are called in turn. An application reaches itself by an empty one."""
        if start == end:
            return [()]
        return [(each.name, *rest) for each in self.called_by(start) for rest in self.routes(each.name, end)]

    def has_one_branch_on(self, resource: str) -> bool:
        """Whether all statements of a transaction share one. Each replica and each route has its own."""
        first, *others = self.routes(TOP, self.owner_of(resource))
        return not others and all(each.replicas == 1 for each in self.services if each.name in first)
