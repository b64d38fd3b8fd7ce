"""A PostgreSQL resource: a primary, and perhaps a synchronous standby and PgBouncer."""

import signal
from contextlib import AbstractContextManager
from functools import partial
from random import Random

from gauntlet.deployment.layout import ACCOUNTS, Level
from gauntlet.processes import Process
from gauntlet.servers.database import Database, Row
from gauntlet.servers.pgbouncer import PgBouncer
from gauntlet.servers.postgres_node import PostgresNode, make_template
from gauntlet.servers.relay import Relay

SCHEMA = f"""
CREATE ROLE keeper;
CREATE ROLE app LOGIN IN ROLE keeper;
GRANT ALL ON SCHEMA public TO keeper;
CREATE SCHEMA "Shop Floor" AUTHORIZATION keeper;
CREATE TABLE marks (number bigint GENERATED ALWAYS AS IDENTITY, token text, account int, amount int);
CREATE INDEX ON marks (token);
CREATE TABLE accounts (id int PRIMARY KEY, balance bigint);
INSERT INTO accounts SELECT generate_series(1, {ACCOUNTS}), 0;
GRANT ALL ON marks, accounts TO keeper;
CREATE FUNCTION add_mark(text, int, int) RETURNS void LANGUAGE sql
  AS 'INSERT INTO public.marks (token, account, amount) VALUES ($1, $2, $3)';
"""

# A session's lock on its own virtual transaction shows even with track_activities off.
# The second column says whether that is all that it holds.
LEFTOVERS = """
SELECT 'branch ' || gid || ' is prepared', false FROM pg_prepared_xacts
UNION ALL
SELECT format('session %s (%s, from port %s) is %s, with locks on {%s}, after: %s', pid, application_name,
              client_port, state, string_agg(DISTINCT relation::regclass::text, ', '), left(query, 120)),
       bool_and(locktype = 'virtualxid')
FROM pg_stat_activity JOIN pg_locks USING (pid) WHERE usename = 'app'
GROUP BY pid, application_name, client_port, state, query HAVING bool_or(locktype <> 'advisory')
"""


class Postgres(Database):
    primary: PostgresNode
    standby: PostgresNode | None = None
    pooler: PgBouncer | None = None
    _replication: Relay
    _nodes = 0

    def set_up(self) -> None:
        self.primary = self._node_from_template()
        if self.layout.has_standby:
            # Both are copies of a server that shut down cleanly, so this one needs no base backup.
            self.standby = self._node_from_template()
        self.primary.start()
        if self.standby is not None:
            self._replication = Relay(self.primary.address, lambda _: None)
            self.cleanup.callback(self._replication.close)
            self._start_standby(self.standby)

        role = self.layout.settings_at(Level.ROLE).items()
        self.query(SCHEMA + "".join(f"ALTER ROLE app SET {name} = {value};" for name, value in role))

        if self.layout.has_pooler:
            self._start_pooler()
        else:
            self.add_relay(self.primary.address)
            if self.standby is not None and self.layout.lists_both_hosts:
                self.add_relay(self.standby.address)

    def url(self) -> str:
        hosts = ",".join(f"{relay.address.host}:{relay.address.port}" for relay in self.relays)
        mode = f"verify-full&sslrootcert={self.rig.certificate}" if self.layout.has_tls else "disable"
        return f"postgresql://app@{hosts}/postgres?connect_timeout=2&sslmode={mode}"

    def relay_in_use(self) -> Relay:
        return next((relay for relay in self.relays if relay.target == self.primary.address), self.relays[0])

    def query(self, sql: str) -> list[Row]:
        return self.primary.query(sql)

    def process(self) -> Process:
        return self.primary.process

    def crash(self, random: Random) -> None:
        self.primary.stop(random.choice([signal.SIGQUIT, signal.SIGKILL]))

    def restart(self) -> None:
        self.primary.start()

    def sessions(self) -> list[int]:
        return [
            pid for (pid,) in self.query("SELECT pid FROM pg_stat_activity WHERE usename = 'app' ORDER BY 1")
        ]

    def interrupt(self, sessions: list[int], *, end: bool) -> None:
        function = "pg_terminate_backend" if end else "pg_cancel_backend"
        self.query(f"SELECT {function}(pid) FROM unnest(ARRAY{sessions}::int[]) AS pid")

    def leftovers(self) -> list[str]:
        rows = self.query(LEFTOVERS)
        # A pooler picks the session when a transaction's first bytes come. If the connection goes dark just
        # then, the session has locked nothing, and no client can tell which it is.
        empty = sum(holds_nothing for _, holds_nothing in rows)
        are_excused = self.pooler is not None and empty <= self.dark_connections()
        return [text for text, holds_nothing in rows if not (holds_nothing and are_excused)]

    def standby_cut_off(self) -> AbstractContextManager[None]:
        return self._replication.refusing()

    def promote_standby(self) -> None:
        """Once the primary has stopped. Commits then wait for `attach_standby` or `go_on_alone`."""
        assert self.standby is not None
        if self.layout.lists_both_hosts:
            self.relay_in_use().stop_listening()
        self.primary, self.standby = self.standby, None
        self.primary.promote()
        self._replication.target = self.primary.address
        if self.pooler is not None:
            self.pooler.point_at(self.primary.address)
        elif not self.layout.lists_both_hosts:
            self.relays[0].target = self.primary.address

    def attach_standby(self) -> None:
        self.standby = self._new_node()
        self.standby.copy_from(self.primary)
        self._start_standby(self.standby)
        if self.layout.lists_both_hosts:
            spare = next(relay for relay in self.relays if relay is not self.relay_in_use())
            spare.target = self.standby.address
            spare.listen()

    def go_on_alone(self) -> None:
        self.primary.configure({"synchronous_standby_names": ""})

    def _new_node(self) -> PostgresNode:
        self._nodes += 1
        node = PostgresNode(self.rig, self.folder / f"node-{self._nodes}", self.disk.environment)
        self.cleanup.callback(node.stop)
        return node

    def _node_from_template(self) -> PostgresNode:
        node = self._new_node()
        # Each resource has a template of its own, and so a system identifier of its own.
        self.rig.copy_template(
            f"postgres-{self.name}", partial(make_template, self.rig.stock.postgres), node.data
        )
        node.configure(
            {name: value.strip("'") for name, value in self.layout.settings_at(Level.SERVER).items()}
        )
        if self.layout.has_tls:
            node.configure({"ssl": "on", "ssl_cert_file": self.rig.certificate, "ssl_key_file": self.rig.key})
        if self.layout.has_standby:
            node.configure({"synchronous_standby_names": "*"})
        return node

    def _start_standby(self, standby: PostgresNode) -> None:
        standby.follow(self._replication.address)
        standby.start()
        self.primary.wait_for("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")

    def _start_pooler(self) -> None:
        settings: dict[str, object] = dict(self.layout.settings_at(Level.POOLER))
        if self.layout.has_tls:
            settings["client_tls_sslmode"] = "require"
            settings["client_tls_cert_file"] = self.rig.certificate
            settings["client_tls_key_file"] = self.rig.key
        self.pooler = PgBouncer(self.rig, self.folder, settings)
        self.cleanup.callback(self.pooler.kill)
        self.pooler.point_at(self.primary.address)
        self.pooler.start()
        self.add_relay(self.pooler.address)
