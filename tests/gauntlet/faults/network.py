"""Faults between Troth and a server."""

import time
from contextlib import ExitStack

from gauntlet.faults.strike import Strike
from gauntlet.servers.relay import Harm, Trap


def break_connections(strike: Strike) -> None:
    """A few connections break, each at the start of a packet or at any byte of it."""
    database, random = strike.database(), strike.random
    harm = random.choice([Harm.CUT, Harm.HALF_OPEN, Harm.DARK, Harm.DARK, Harm.LATE])
    count = random.randint(1, 5)
    strike.announce(f"{count} times, a connection to {database.name} {harm.value}")
    for _ in range(count):
        share = random.choice([0, random.random()])
        trap = Trap(harm, random.random() < 0.5, random.randint(0, 20), share, strike.length())
        database.relay_in_use().arm(trap)
        time.sleep(random.uniform(0, 0.2))


def partition(strike: Strike) -> None:
    database = strike.database()
    with ExitStack() as stack:
        for relay in database.relays:
            stack.enter_context(relay.partitioned())
        strike.hold(f"no packet passes to or from {database.name}")


def reset(strike: Strike) -> None:
    database = strike.database()
    strike.announce(f"every connection to {database.name} is cut")
    for relay in database.relays:
        relay.cut_all()
