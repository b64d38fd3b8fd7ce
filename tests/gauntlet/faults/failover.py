"""Faults of a synchronous standby, and a cluster manager that does as docs/failover.md says."""

import signal
import time
from contextlib import ExitStack

from gauntlet.faults.strike import Strike
from gauntlet.servers.postgres import Postgres


def _replicated(strike: Strike) -> Postgres:
    databases = strike.deployment.databases.values()
    return strike.random.choice(
        [each for each in databases if isinstance(each, Postgres) and each.layout.has_standby]
    )


def cut_off_standby(strike: Strike) -> None:
    database = _replicated(strike)
    with database.turn:
        if database.standby is not None:
            with database.standby_cut_off():
                strike.hold(f"the standby of {database.name} is cut off")


def fail_over(strike: Strike) -> None:
    """A primary often loses its standby first, and goes on for a while with commits that only it has."""
    database = _replicated(strike)
    how = strike.random.choice([signal.SIGINT, signal.SIGQUIT, signal.SIGKILL])
    with database.turn:
        if database.standby is None:
            return
        with ExitStack() as stack:
            if strike.random.random() < 0.7:
                stack.enter_context(database.standby_cut_off())
                strike.hold(f"the standby of {database.name} is cut off")
            strike.announce(f"{database.name} gets {how.name}, and fails over")
            strike.deployment.has_failed_over = True
            database.primary.stop(how)
            database.promote_standby()
        time.sleep(strike.random.random() / 2)
        if strike.random.random() < 0.5:
            database.attach_standby()
        else:
            database.go_on_alone()
        strike.deployment.history.note(
            "repair", f"{database.name} has {'a new' if database.standby else 'no'} standby"
        )
