"""One PostgreSQL server: a primary or a standby."""

import signal
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

import psycopg2

from gauntlet import processes
from gauntlet.rig import Address, Rig
from gauntlet.servers.database import NoAnswer, Row
from gauntlet.waiting import SERVER_PATIENCE, RigError, wait_until

BASE_SETTINGS = """
unix_socket_directories = ''
max_connections = 150
max_prepared_transactions = 100
shared_buffers = 16MB
dynamic_shared_memory_type = mmap
wal_keep_size = 256MB
wal_retrieve_retry_interval = 100ms
log_line_prefix = '%m [%p] %a %r '
"""

# So that no drawn setting reaches the gauntlet's own sessions.
OWN_OPTIONS = (
    "-c statement_timeout=0 -c lock_timeout=0 -c search_path=public "
    r"-c default_transaction_isolation=read\ committed -c synchronous_commit=on -c client_min_messages=error"
)


def make_template(programs: Path, data: Path) -> None:
    options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--wal-segsize=1"]
    processes.run([programs / "initdb", "--pgdata", data, "--no-sync", *options], data.with_suffix(".log"))
    # Each round copies the folder, and these two databases are two thirds of its files.
    script = data.with_suffix(".sql")
    script.write_text(
        "UPDATE pg_database SET datistemplate = false\nDROP DATABASE template0\nDROP DATABASE template1\n"
    )
    with script.open("rb") as file:
        single_user: processes.Command = [programs / "postgres", "--single", "-F", "-D", data, "postgres"]
        processes.run(single_user, data.with_suffix(".log"), stdin=file)
    (data / "postgresql.conf").write_text(BASE_SETTINGS)
    (data / "pg_hba.conf").write_text("host all,replication all 127.0.0.0/8 trust\n")


class PostgresNode:
    def __init__(self, rig: Rig, data: Path, environment: Mapping[str, str]) -> None:
        self.data = data
        self.address = rig.free_address()
        self._programs = rig.stock.postgres
        self._own_options = OWN_OPTIONS + (
            " -c idle_session_timeout=0" if rig.stock.postgres_version >= 14 else ""
        )
        self._environment = environment
        self._log = data.with_suffix(".log")
        self._process: processes.Process | None = None

    @property
    def process(self) -> processes.Process:
        assert self._process is not None
        return self._process

    def configure(self, settings: Mapping[str, object]) -> None:
        """Takes effect at the next start, or at once if the server runs."""
        with (self.data / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())
        if self._process is not None:
            self._process.send_signal(signal.SIGHUP)

    def follow(self, primary: Address) -> None:
        (self.data / "standby.signal").touch()
        self.configure({"primary_conninfo": f"host={primary.host} port={primary.port} user=postgres"})

    def copy_from(self, primary: "PostgresNode") -> None:
        source = f"host={primary.address.host} port={primary.address.port} user=postgres"
        options = ["--checkpoint=fast", "--no-sync", "--no-manifest", "--wal-method=fetch"]
        processes.run([self._programs / "pg_basebackup", "-D", self.data, "-d", source, *options], self._log)

    def start(self) -> None:
        # A killed server leaves this file, and the process id in it may be another's by now.
        (self.data / "postmaster.pid").unlink(missing_ok=True)
        place = ["-h", self.address.host, "-p", str(self.address.port)]
        command: processes.Command = [self._programs / "postgres", "-D", self.data, *place]
        self._process = processes.start(command, self._log, as_server=True, environment=self._environment)
        self.wait_for("SELECT")

    def stop(self, how: signal.Signals = signal.SIGQUIT) -> None:
        """SIGINT is a fast shutdown, SIGQUIT an immediate one, and SIGKILL goes to every process."""
        if self._process is None or self._process.poll() is not None:
            return
        if how == signal.SIGKILL:
            processes.kill(self._process)
        else:
            self._process.send_signal(how)
            self._process.wait(SERVER_PATIENCE)

    def promote(self) -> None:
        processes.run([self._programs / "pg_ctl", "promote", "--no-wait", "-D", self.data], self._log)
        self.wait_for("SELECT WHERE NOT pg_is_in_recovery()")

    def wait_for(self, sql: str) -> None:
        """Until the statement gives a row."""

        def gives_a_row() -> bool:
            if self.process.poll() is not None:
                raise RigError(f"PostgreSQL ended:\n{self._log.read_text(errors='replace')[-1000:]}")
            try:
                return bool(self.query(sql))
            except NoAnswer:
                return False

        wait_until(f"{self.data.name} answers {sql}", gives_a_row)

    def query(self, sql: str) -> list[Row]:
        host, port = self.address
        try:
            connection = psycopg2.connect(
                host=host,
                port=port,
                user="postgres",
                sslmode="disable",
                connect_timeout=30,
                options=self._own_options,
            )
            with closing(connection):
                connection.autocommit = True
                cursor = connection.cursor()
                cursor.execute(sql)
                return [] if cursor.description is None else list(cursor.fetchall())
        except psycopg2.Error as error:
            raise NoAnswer(str(error).strip()) from error
