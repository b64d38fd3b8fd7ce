"""A MySQL resource: one server, with its binary log unless the round turns that off."""

from pathlib import Path

from gauntlet import processes
from gauntlet.deployment.layout import Level
from gauntlet.servers.mariadb import OWN_SETTINGS, SMALL, MariaDb

# MySQL has a handler only in a stored program. This one passes over a session that has gone meanwhile.
INTERRUPT = """
CREATE PROCEDURE interrupt(sessions json, ends bool) BEGIN
  DECLARE place, id int DEFAULT 0;
  DECLARE CONTINUE HANDLER FOR 1094 DO 0;
  WHILE place < JSON_LENGTH(sessions) DO
    SET id = JSON_EXTRACT(sessions, CONCAT('$[', place, ']')), place = place + 1;
    IF ends THEN KILL CONNECTION id; ELSE KILL QUERY id; END IF;
  END WHILE;
END
"""


class MySql(MariaDb):
    _own_settings = f"{OWN_SETTINGS}, max_execution_time = 0, transaction_isolation = 'READ-COMMITTED'"

    def _make_template(self, data: Path) -> None:
        options = [f"--datadir={data}", f"--tmpdir={data.parent}", "--initialize-insecure", *SMALL]
        processes.run([*self._command(), *options], data.with_suffix(".log"))

    def _command(self) -> processes.Command:
        assert self.rig.stock.mysql is not None
        program = self.rig.stock.mysql / "mysqld"
        return [program, "--no-defaults", "--innodb-redo-log-capacity=8M", "--mysqlx=OFF"]

    def _grants(self) -> list[str]:
        has_process = bool(self.layout.settings_at(Level.PRIVILEGE))
        for_deadlocks = ["SELECT ON performance_schema.data_lock_waits"] if has_process else []
        return ["XA_RECOVER_ADMIN ON *.*", *super()._grants(), *for_deadlocks]

    def set_up(self) -> None:
        super().set_up()
        self.query(INTERRUPT)

    def interrupt(self, sessions: list[int], *, end: bool) -> None:
        self.query(f"CALL interrupt('{sessions}', {end})")
