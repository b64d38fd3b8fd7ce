"""Faults between a service and its callers, and between its replicas."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from gauntlet.faults.strike import Strike
from gauntlet.servers.relay import Harm, Relay, Trap
from gauntlet.traffic.requests import REPEATABLE

# Those of docs/wire.md. The first stands for any.
ACTIONS = ["", "prepare", "prepare", "commit", "commit", "rollback", "undo", "list"]
BREAKS = [Harm.CUT, Harm.HALF_OPEN, Harm.DARK, Harm.LATE, Harm.LATE]


def at_a_service(act: Callable[[Strike], None]) -> Callable[[Strike], None]:
    """The same fault, for a replica of a service in place of an instance."""
    return lambda strike: act(replace(strike, aims_at_services=True))


def _arm(strike: Strike, relay: Relay, where: str, harm: Harm, opening: str) -> None:
    random = strike.random
    count = random.randint(2, 10)
    strike.announce(f"{count} times, a connection {where} {harm.value}, at {opening or 'any request'}")
    for _ in range(count):
        is_echo = harm is Harm.ECHOED
        share = 1 if is_echo else random.choice([0, 0, random.random()])
        delay = random.choice([0, random.uniform(0, 0.02), strike.length()]) if is_echo else strike.length()
        to_server = is_echo or random.random() < 0.5
        relay.arm(Trap(harm, to_server, random.randint(0, 5), share, delay, opening.encode()))
        time.sleep(random.uniform(0, 0.2))


def _harm_wire(strike: Strike, harm: Harm) -> None:
    service = strike.service()
    relay: Relay = service.wire
    where = f"to the wire of {service.name}"
    if len(service.doors) > 1 and strike.random.random() < 0.3:
        relay = strike.random.choice(service.doors).from_peers
        where = f"between the replicas of {service.name}"
    opening = "" if service.layout.has_tls else f"POST /troth/1/{strike.random.choice(ACTIONS)}"
    _arm(strike, relay, where, harm, opening)


def break_wire(strike: Strike) -> None:
    _harm_wire(strike, strike.random.choice(BREAKS))


def repeat_on_wire(strike: Strike) -> None:
    _harm_wire(strike, Harm.ECHOED)


def break_calls(strike: Strike) -> None:
    service = strike.service()
    _arm(strike, service.calls, f"for calls to {service.name}", strike.random.choice(BREAKS), "")


def repeat_calls(strike: Strike) -> None:
    service = strike.service()
    _arm(strike, service.calls, f"for calls to {service.name}", Harm.ECHOED, f"POST {REPEATABLE}")


def cut_off(strike: Strike) -> None:
    service = strike.service()
    ways: dict[str, list[Relay]] = {
        "every way": service.relays,
        "the wire": [service.wire],
        "the way of calls": [service.calls],
    }
    if len(service.doors) > 1:
        ways["the way between replicas"] = [each.from_peers for each in service.doors]
    way, refuses = strike.random.choice(list(ways)), strike.random.random() < 0.5
    with ExitStack() as stack:
        for relay in ways[way]:
            stack.enter_context(relay.refusing() if refuses else relay.partitioned())
        strike.hold(f"{way} to {service.name} {'refuses connections' if refuses else 'passes no packet'}")
