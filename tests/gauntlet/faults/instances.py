"""Faults of the application's processes."""

import threading
import time

from gauntlet import processes
from gauntlet.faults.strike import Strike
from gauntlet.waiting import within

_absence = threading.Lock()


def kill(strike: Strike) -> None:
    instance = strike.instance()
    with instance.turn:
        if instance is strike.deployment.absentee:
            return
        strike.announce(f"{instance.name} is killed")
        instance.kill()
        time.sleep(strike.random.choice([0, strike.length()]))
        instance.start()


def shut_down(strike: Strike) -> None:
    """As in a deployment: it gets a grace, and is killed if it takes longer."""
    instance = strike.instance()
    with instance.turn:
        if instance is strike.deployment.absentee:
            return
        strike.announce(f"{instance.name} is shut down")
        instance.begin_shutdown()
        within(2 + strike.length(), lambda: not instance.is_running)
        instance.kill()
        instance.start()


def freeze(strike: Strike) -> None:
    instance = strike.instance()
    with instance.turn:
        if instance is strike.deployment.absentee or not instance.is_running:
            return
        processes.freeze(instance.process)
        strike.hold(f"{instance.name} is frozen")
        processes.thaw(instance.process)


def stall_disk(strike: Strike) -> None:
    instance = strike.instance()
    with instance.disk.stalled():
        strike.hold(f"the disk of {instance.name} stalls")


def lose(strike: Strike) -> None:
    """The instance stays away after the faults. Only on a shared journal can anyone act for a frozen one."""
    deployment, instance = strike.deployment, strike.instance()
    with _absence, instance.turn:
        if deployment.absentee is not None or not instance.is_ready:
            return
        # With no replica left, a service cannot hear its callers' word.
        if strike.aims_at_services and not deployment.has_stand_in(instance):
            return
        deployment.absentee = instance
        if deployment.layout.journal_of(instance.application) is not None and strike.random.random() < 0.6:
            strike.announce(f"{instance.name} is frozen, and stays so")
            processes.freeze(instance.process)
        else:
            strike.announce(f"{instance.name} is killed, and stays so")
            instance.kill()
