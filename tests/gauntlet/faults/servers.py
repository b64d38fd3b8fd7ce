"""Faults of the servers' processes and disks."""

import time

from gauntlet import processes
from gauntlet.faults.strike import Strike
from gauntlet.servers.postgres import Postgres


def crash(strike: Strike) -> None:
    database = strike.database()
    with database.turn:
        strike.announce(f"{database.name} crashes")
        database.crash(strike.random)
        time.sleep(strike.random.choice([0, strike.length()]))
        database.restart()


def freeze(strike: Strike) -> None:
    database = strike.database()
    with database.turn:
        processes.freeze(database.process())
        try:
            strike.hold(f"{database.name} is frozen")
        finally:
            processes.thaw(database.process())


def stall_disk(strike: Strike) -> None:
    database = strike.database()
    with database.disk.stalled():
        strike.hold(f"the disk of {database.name} stalls")


def kill_pooler(strike: Strike) -> None:
    databases = strike.deployment.databases.values()
    database = strike.random.choice(
        [each for each in databases if isinstance(each, Postgres) and each.pooler]
    )
    assert database.pooler is not None
    with database.turn:
        strike.announce(f"the pooler of {database.name} is killed")
        database.pooler.kill()
        database.pooler.start()
