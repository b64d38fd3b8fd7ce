"""A layout, brought to life."""

from contextlib import ExitStack
from pathlib import Path

from gauntlet.deployment.command import Command
from gauntlet.deployment.config import config_text
from gauntlet.deployment.instance import Instance
from gauntlet.deployment.layout import Layout, Make
from gauntlet.history import History
from gauntlet.processes import give_to_servers
from gauntlet.rig import Rig
from gauntlet.servers.database import Database
from gauntlet.servers.mariadb import MariaDb
from gauntlet.servers.mysql import MySql
from gauntlet.servers.postgres import Postgres

DATABASES: dict[Make, type[Postgres | MariaDb]] = {
    Make.POSTGRES: Postgres,
    Make.MARIADB: MariaDb,
    Make.MYSQL: MySql,
}


class Deployment:
    def __init__(self, rig: Rig, layout: Layout, folder: Path, patience: float) -> None:
        self.layout, self.folder = layout, folder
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
            Instance(rig, layout, folder / f"i{n}", self.history) for n in range(layout.instances)
        ]
        # Killed or frozen for good, until the checks have seen that its locks are freed without it.
        self.absentee: Instance | None = None
        self.has_failed_over = False
        self._cleanup = ExitStack()

    def start(self) -> None:
        for database in self.databases.values():
            self._cleanup.enter_context(database.cleanup)
            database.set_up()
        text = config_text(self.layout, {name: database.url() for name, database in self.databases.items()})
        for instance in self.instances:
            instance.config.write_text(text)
            self._cleanup.callback(instance.kill)
            instance.start()

    def stop(self) -> None:
        self._cleanup.close()

    def supervise(self) -> None:
        """Starts each instance that has ended, such as one that could not open its journal in an outage."""
        for instance in self.instances:
            if instance is not self.absentee:
                instance.start()
