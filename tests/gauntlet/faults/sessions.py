"""An administrator, or a watchdog, cancels statements and ends sessions."""

import time
from contextlib import suppress

from gauntlet.faults.strike import Strike
from gauntlet.servers.database import NoAnswer


def _interrupt(strike: Strike, *, end: bool) -> None:
    database = strike.database()
    strike.announce(f"sessions on {database.name} are {'ended' if end else 'cancelled'}")
    share = strike.random.choice([0.2, 0.5, 1])
    for _ in range(strike.random.randint(1, 4 if end else 20)):
        # Another fault may have the server down.
        with suppress(NoAnswer):
            database.interrupt(
                [each for each in database.sessions() if strike.random.random() < share], end=end
            )
        time.sleep(strike.random.uniform(0, 0.1))


def cancel(strike: Strike) -> None:
    _interrupt(strike, end=False)


def end(strike: Strike) -> None:
    _interrupt(strike, end=True)
