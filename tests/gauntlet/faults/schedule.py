"""Every kind of fault, and the ones that a round draws."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from random import Random

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.layout import Layout
from gauntlet.faults import commands, failover, instances, network, servers, services, sessions
from gauntlet.faults.services import at_a_service
from gauntlet.faults.strike import Strike
from gauntlet.waiting import within


@dataclass(frozen=True)
class Fault:
    weight: int
    act: Callable[[Strike], None]
    fits: Callable[[Layout], bool] = lambda _: True


def _has_standby(layout: Layout) -> bool:
    return any(database.has_standby for database in layout.databases)


def _has_pooler(layout: Layout) -> bool:
    return any(database.has_pooler for database in layout.databases)


def _has_service(layout: Layout) -> bool:
    return bool(layout.services)


def _has_replicas(layout: Layout) -> bool:
    return any(service.replicas > 1 for service in layout.services)


FAULTS = {
    "kill an instance": Fault(4, instances.kill),
    "shut down an instance": Fault(1, instances.shut_down),
    "freeze an instance": Fault(2, instances.freeze),
    "stall an instance's disk": Fault(1, instances.stall_disk),
    "lose an instance": Fault(1, instances.lose),
    "crash a server": Fault(3, servers.crash),
    "freeze a server": Fault(2, servers.freeze),
    "stall a server's disk": Fault(6, servers.stall_disk),
    "kill a pooler": Fault(1, servers.kill_pooler, _has_pooler),
    "cancel statements": Fault(3, sessions.cancel),
    "end sessions": Fault(3, sessions.end),
    "break connections": Fault(5, network.break_connections),
    "partition a server": Fault(1, network.partition),
    "reset all connections": Fault(1, network.reset),
    "cut off a standby": Fault(2, failover.cut_off_standby, _has_standby),
    "fail over": Fault(10, failover.fail_over, _has_standby),
    "run commands": Fault(3, commands.run_commands),
    "resolve what is decided": Fault(1, commands.resolve_decided),
    "kill a service": Fault(8, at_a_service(instances.kill), _has_service),
    "shut down a service": Fault(2, at_a_service(instances.shut_down), _has_service),
    "freeze a service": Fault(4, at_a_service(instances.freeze), _has_service),
    "stall a service's disk": Fault(2, at_a_service(instances.stall_disk), _has_service),
    "lose a replica": Fault(2, at_a_service(instances.lose), _has_replicas),
    "run commands at a service": Fault(3, at_a_service(commands.run_commands), _has_service),
    "resolve at a service": Fault(1, at_a_service(commands.resolve_decided), _has_service),
    "break the wire": Fault(7, services.break_wire, _has_service),
    "repeat requests on the wire": Fault(3, services.repeat_on_wire, _has_service),
    "break calls": Fault(4, services.break_calls, _has_service),
    "repeat calls": Fault(3, services.repeat_calls, _has_service),
    "cut off a service": Fault(3, services.cut_off, _has_service),
}


@dataclass(frozen=True)
class Appointment:
    fault: str
    delay: float  # From the start of its wave.
    seed: int


# The faults of one wave overlap, unless two need the same process.
Wave = list[Appointment]


def draw_schedule(random: Random, layout: Layout) -> list[Wave]:
    names = [name for name, fault in FAULTS.items() if fault.fits(layout)]
    weights = [FAULTS[name].weight for name in names]

    def draw_wave() -> Wave:
        faults = random.choices(names, weights, k=random.choice([1, 1, 2, 2, 3]))
        return [
            Appointment(name, round(random.uniform(0, 0.6), 2), random.getrandbits(32)) for name in faults
        ]

    return [draw_wave() for _ in range(random.randint(2, 6))]


def inflict(deployment: Deployment, schedule: list[Wave]) -> None:
    """Returns once every fault is over, and every server is up."""

    def keep(appointment: Appointment) -> None:
        time.sleep(appointment.delay)
        FAULTS[appointment.fault].act(Strike(deployment, Random(appointment.seed)))

    for wave in schedule:
        _await_traffic(deployment)
        with ThreadPoolExecutor(max_workers=len(wave)) as threads:
            list(threads.map(keep, wave))
    for relay in deployment.relays():
        relay.disarm()


def _await_traffic(deployment: Deployment) -> None:
    """A fault finds little unless commits are in flight. But an earlier one may still hold them up."""
    deployment.supervise()
    history = deployment.history
    enough = history.commits + 20
    within(2, lambda: history.commits >= enough)
