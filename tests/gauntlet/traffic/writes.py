"""Transactions that use only databases, in one scope."""

from gauntlet.deployment.layout import ACCOUNTS, Make
from gauntlet.traffic.script import INSERT_MARK, Script

ROWS = {
    Make.POSTGRES: "SELECT repeat('x', {width}) FROM generate_series(1, {rows})",
    Make.MARIADB: "SELECT repeat('x', {width}) FROM seq_1_to_{rows}",
    Make.MYSQL: (
        "WITH RECURSIVE up AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM up WHERE n < {rows})"
        " SELECT repeat('x', {width}) FROM up"
    ),
}

CALL = "SELECT {schema}add_mark(?, ?, ?)"
DISGUISES = {
    Make.POSTGRES: [CALL, f"WITH added AS ({INSERT_MARK} RETURNING token) SELECT token FROM added"],
    Make.MARIADB: [CALL, f"{INSERT_MARK} RETURNING token"],
    Make.MYSQL: [CALL, "DO add_mark(?, ?, ?)"],
}


def one_phase(script: Script) -> None:
    script.mark(script.some_databases()[0])


def two_phase(script: Script) -> None:
    for database in script.some_databases(least=2):
        script.mark(database)


def deferred(script: Script) -> None:
    for database in script.some_databases():
        script.mark(database, verb="defer")


def lent(script: Script) -> None:
    script.plan.is_coroutine = False
    for database in script.some_databases():
        script.mark(database, verb="lend")


def hot_rows(script: Script) -> None:
    """They lock in any order, so some deadlock across the databases."""
    verb = script.random.choice(["exec", "defer"])
    for database in script.some_databases():
        script.credit(database, script.random.randint(1, ACCOUNTS), verb=verb)


def reading(script: Script) -> None:
    """One branch only reads, and gets a result of some size."""
    reader, *writers = script.some_databases()
    size = {"width": script.random.randint(1, 1500), "rows": script.random.randint(1, 60)}
    script.sql(reader, ROWS[script.layout.make_of(reader)].format(**size))
    for database in writers:
        script.mark(database)


def disguised(script: Script) -> None:
    """Its writes look like queries."""
    for database in script.some_databases():
        script.mark(database, text=script.random.choice(DISGUISES[script.layout.make_of(database)]))


def timing_out(script: Script) -> None:
    """Its timeout falls at about the time of its commit."""
    script.plan.timeout = script.random.uniform(0.01, 0.06)
    two_phase(script)
    script.pause(max(0, script.plan.timeout - script.random.uniform(0, 0.02)))
