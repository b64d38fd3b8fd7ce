"""A layout, brought to life."""

from contextlib import ExitStack
from pathlib import Path

from gauntlet.deployment.command import Command
from gauntlet.deployment.config import config_text, serve_text
from gauntlet.deployment.instance import Instance
from gauntlet.deployment.layout import TOP, Layout, Make
from gauntlet.deployment.service import Service
from gauntlet.history import History
from gauntlet.processes import give_to_servers
from gauntlet.rig import Rig
from gauntlet.servers.database import Database
from gauntlet.servers.mariadb import MariaDb
from gauntlet.servers.mysql import MySql
from gauntlet.servers.postgres import Postgres
from gauntlet.servers.relay import Relay

DATABASES: dict[Make, type[Postgres | MariaDb]] = {
    Make.POSTGRES: Postgres,
    Make.MARIADB: MariaDb,
    Make.MYSQL: MySql,
}


class Deployment:
    def __init__(self, rig: Rig, layout: Layout, folder: Path, patience: float) -> None:
        self._rig, self.layout, self.folder = rig, layout, folder
        # How long Troth may take over anything, once the faults have stopped.
        self.patience = patience
        self.history = History()
        self.command = Command(rig, self.history, patience)
        folder.mkdir()
        give_to_servers(folder)
        self.databases: dict[str, Database] = {
            each.name: DATABASES[each.make](rig, each, folder / each.name, self.history)
            for each in layout.databases
        }
        self.instances = [
            Instance(rig, layout, TOP, folder / f"i{n}", self.history) for n in range(layout.instances)
        ]
        self.services = [Service(rig, each, self.history) for each in layout.services]
        self.replicas = [
            Instance(rig, layout, each.name, folder / f"{each.name}{n}", self.history)
            for each in layout.services
            for n in range(each.replicas)
        ]
        # Every process that links Troth. A caller comes before the services that it calls.
        self.subjects = self.instances + self.replicas
        # Killed or frozen for good, until the checks have seen that its locks are freed without it.
        self.absentee: Instance | None = None
        self.has_failed_over = False
        self._cleanup = ExitStack()

    def start(self) -> None:
        for service in self.services:
            self._cleanup.callback(service.close)
        for database in self.databases.values():
            self._cleanup.enter_context(database.cleanup)
            database.set_up()
        self._configure()
        for subject in reversed(self.subjects):
            self._cleanup.callback(subject.kill)
            subject.start()

    def stop(self) -> None:
        self._cleanup.close()

    def supervise(self) -> None:
        """Starts each instance that has ended, such as one that could not open its journal in an outage."""
        for subject in self.subjects:
            if subject is not self.absentee:
                subject.start()

    def subjects_of(self, application: str) -> list[Instance]:
        return [subject for subject in self.subjects if subject.application == application]

    def has_stand_in(self, subject: Instance) -> bool:
        """Whether another process shares its journal."""
        is_shared = self.layout.journal_of(subject.application) is not None
        return is_shared and len(self.subjects_of(subject.application)) > 1

    def relays(self) -> list[Relay]:
        of_databases = [relay for database in self.databases.values() for relay in database.relays]
        return of_databases + [relay for service in self.services for relay in service.relays]

    def _configure(self) -> None:
        urls = {name: database.url() for name, database in self.databases.items()}
        urls |= {service.name: service.url() for service in self.services}
        for subject in self.subjects:
            subject.config.write_text(config_text(self._rig, self.layout, subject.application, urls))
            subject.environment |= {
                f"GAUNTLET_URL_{service.name}": f"http://{service.calls.address}" for service in self.services
            }
        for service in self.services:
            for replica, doors in zip(self.subjects_of(service.name), service.doors, strict=True):
                replica.command.append(str(doors.calls))
                with replica.config.open("a") as config:
                    config.write(serve_text(self._rig, doors, has_tls=service.layout.has_tls))
