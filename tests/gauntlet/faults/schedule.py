"""Every kind of fault, and the ones that a round draws. They overlap, unless two need the same process."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from random import Random

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.layout import Layout
from gauntlet.faults import commands, failover, instances, network, servers, sessions
from gauntlet.faults.strike import Strike

WINDOW = 4.0  # The faults begin within this many seconds.


@dataclass(frozen=True)
class Fault:
    weight: int
    act: Callable[[Strike], None]
    fits: Callable[[Layout], bool] = lambda _: True


def _has_standby(layout: Layout) -> bool:
    return any(database.has_standby for database in layout.databases)


def _has_pooler(layout: Layout) -> bool:
    return any(database.has_pooler for database in layout.databases)


FAULTS = {
    "kill an instance": Fault(4, instances.kill),
    "shut down an instance": Fault(1, instances.shut_down),
    "freeze an instance": Fault(2, instances.freeze),
    "stall an instance's disk": Fault(1, instances.stall_disk),
    "lose an instance": Fault(2, instances.lose),
    "crash a server": Fault(3, servers.crash),
    "freeze a server": Fault(2, servers.freeze),
    "stall a server's disk": Fault(4, servers.stall_disk),
    "kill a pooler": Fault(1, servers.kill_pooler, _has_pooler),
    "cancel statements": Fault(3, sessions.cancel),
    "end sessions": Fault(3, sessions.end),
    "break connections": Fault(5, network.break_connections),
    "partition a server": Fault(1, network.partition),
    "reset all connections": Fault(1, network.reset),
    "cut off a standby": Fault(2, failover.cut_off_standby, _has_standby),
    "fail over": Fault(8, failover.fail_over, _has_standby),
    "run commands": Fault(3, commands.run_commands),
    "resolve what is decided": Fault(1, commands.resolve_decided),
}


@dataclass(frozen=True)
class Appointment:
    at: float
    fault: str
    seed: int


def draw_schedule(random: Random, layout: Layout) -> list[Appointment]:
    """A round keeps to a few kinds, so that one does not always sweep away what another has left."""
    names = [name for name, fault in FAULTS.items() if fault.fits(layout)]
    kinds = random.choices(names, [FAULTS[name].weight for name in names], k=random.randint(1, 6))
    times = sorted(round(random.uniform(0.2, WINDOW), 2) for _ in range(random.randint(3, 7)))
    return [Appointment(at, random.choice(kinds), random.getrandbits(32)) for at in times]


def inflict(deployment: Deployment, schedule: list[Appointment]) -> None:
    """Returns once every fault is over, and every server is up."""

    def keep(appointment: Appointment) -> None:
        time.sleep(appointment.at)
        FAULTS[appointment.fault].act(Strike(deployment, Random(appointment.seed)))

    with ThreadPoolExecutor(max_workers=len(schedule)) as threads:
        list(threads.map(keep, schedule))
    for database in deployment.databases.values():
        for relay in database.relays:
            relay.disarm()
