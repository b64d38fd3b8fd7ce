"""A MariaDB resource: one server."""

from contextlib import closing, suppress
from pathlib import Path
from random import Random

import pymysql

from gauntlet import processes
from gauntlet.deployment.layout import ACCOUNTS, Level
from gauntlet.rig import Address
from gauntlet.servers.database import Database, NoAnswer, Row
from gauntlet.waiting import RigError, wait_until

SMALL = ["--innodb-buffer-pool-size=32M", "--skip-name-resolve"]

ADMINISTRATOR = ["CREATE USER IF NOT EXISTS admin", "GRANT ALL ON *.* TO admin WITH GRANT OPTION"]

SCHEMA = [
    "CREATE DATABASE shop",
    "CREATE USER app IDENTIFIED BY 'secret'",
    "GRANT ALL ON shop.* TO app",
    (
        "CREATE TABLE shop.marks (number bigint AUTO_INCREMENT PRIMARY KEY, token varchar(40), account int,"
        " amount int, INDEX (token))"
    ),
    "CREATE TABLE shop.accounts (id int PRIMARY KEY, balance bigint)",
    "INSERT INTO shop.accounts VALUES " + ", ".join(f"({number + 1}, 0)" for number in range(ACCOUNTS)),
    (
        "CREATE FUNCTION shop.add_mark(who varchar(40), whose int, much int) RETURNS int DETERMINISTIC BEGIN"
        " INSERT INTO marks (token, account, amount) VALUES (who, whose, much); RETURN 1; END"
    ),
]

# So that no drawn setting reaches the gauntlet's own sessions.
OWN_SETTINGS = (
    "SET sql_mode = '', wait_timeout = 600, sql_select_limit = 18446744073709551615,"
    " completion_type = 'NO_CHAIN', lock_wait_timeout = 600"
)

# This also shows a branch that InnoDB still holds after the server has stopped listing it.
TRANSACTIONS = """
SELECT trx_mysql_thread_id, host, trx_state, trx_rows_locked, trx_rows_modified
FROM information_schema.innodb_trx LEFT JOIN information_schema.processlist ON id = trx_mysql_thread_id
"""


class MariaDb(Database):
    _address: Address
    _process: processes.Process
    _database: str | None = None
    _own_settings = f"{OWN_SETTINGS}, max_statement_time = 0, tx_isolation = 'READ-COMMITTED'"

    def _make_template(self, data: Path) -> None:
        installer = processes.find_program("mariadb-install-db")
        options = ["--no-defaults", f"--datadir={data}", f"--tmpdir={data.parent}", "--skip-test-db", *SMALL]
        processes.run([installer, *options, "--innodb-log-file-size=8M"], data.with_suffix(".log"))

    def _command(self) -> processes.Command:
        return [processes.find_program("mariadbd"), "--no-defaults", "--innodb-log-file-size=8M"]

    def _grants(self) -> list[str]:
        return [f"{privilege} ON *.*" for privilege in self.layout.settings_at(Level.PRIVILEGE)]

    def set_up(self) -> None:
        self._address = self.rig.free_address()
        self.rig.copy_template(self.layout.make, self._make_template, self.folder / "data")
        session = [
            f"SET GLOBAL {name} = {value}" for name, value in self.layout.settings_at(Level.ROLE).items()
        ]
        (self.folder / "init.sql").write_text("".join(f"{line};\n" for line in ADMINISTRATOR + session))
        processes.give_to_servers(self.folder / "init.sql")
        self.restart()
        for statement in SCHEMA:
            self.query(statement)
        for grant in self._grants():
            self.query(f"GRANT {grant} TO app")
        self._database = "shop"
        self.add_relay(self._address)

    def url(self) -> str:
        host, port = self.relays[0].address
        tls = f"&ssl_ca={self.rig.certificate}" if self.layout.has_tls else ""
        return f"{self.layout.make}://app:secret@{host}:{port}/shop?connect_timeout=2{tls}"

    def query(self, sql: str) -> list[Row]:
        try:
            connection = pymysql.connect(
                host=self._address.host,
                port=self._address.port,
                user="admin",
                database=self._database,
                autocommit=True,
                read_timeout=60,
                init_command=self._own_settings,
            )
            with closing(connection):
                cursor = connection.cursor()
                cursor.execute(sql)
                return list(cursor.fetchall())
        except pymysql.err.Error as error:
            raise NoAnswer(str(error)) from error

    def process(self) -> processes.Process:
        return self._process

    def crash(self, random: Random) -> None:
        processes.kill(self._process)

    def restart(self) -> None:
        options = [
            f"--datadir={self.folder}/data",
            f"--tmpdir={self.folder}",
            f"--socket={self.folder}/socket",
        ]
        options += [f"--bind-address={self._address.host}", f"--port={self._address.port}"]
        options += [f"--init-file={self.folder}/init.sql", "--max-connections=300", *SMALL]
        options += [f"--{name}={value}" for name, value in self.layout.settings_at(Level.SERVER).items()]
        if self.layout.has_tls:
            options += [f"--ssl-cert={self.rig.certificate}", f"--ssl-key={self.rig.key}"]
        command: processes.Command = [*self._command(), *options]
        log = self.folder / "server.log"
        self._process = processes.start(command, log, as_server=True, environment=self.disk.environment)
        self.cleanup.callback(processes.kill, self._process)

        def answers() -> bool:
            if self._process.poll() is not None:
                raise RigError(f"{self.layout.make} ended:\n{log.read_text(errors='replace')[-1000:]}")
            with suppress(NoAnswer):
                return bool(self.query("SELECT 1"))
            return False

        wait_until(f"{self.layout.make} answers", answers)

    def sessions(self) -> list[int]:
        rows = self.query("SELECT id FROM information_schema.processlist WHERE user = 'app' ORDER BY id")
        return [session for (session,) in rows]

    def interrupt(self, sessions: list[int], *, end: bool) -> None:
        kills = "".join(f"KILL {'CONNECTION' if end else 'QUERY'} {session}; " for session in sessions)
        # The handler passes over a session that has gone meanwhile.
        self.query(f"BEGIN NOT ATOMIC DECLARE CONTINUE HANDLER FOR 1094 DO 0; {kills}END")

    def leftovers(self) -> list[str]:
        branches = [f"branch {row[3]!r} is prepared" for row in self.query("XA RECOVER")]
        return branches + [
            f"session {session} (from {host}) is in a transaction, {state}, with {locked} rows locked and "
            f"{changed} changed"
            for session, host, state, locked, changed in self.query(TRANSACTIONS)
        ]
