"""Wraps a step in the requests that carry it to a service."""

from collections.abc import Sequence
from random import Random
from typing import cast

from gauntlet.traffic.plan import Plan, Step

# The paths. Troth refuses a copy only where it remembers the first, so work that commits by itself gets none.
REPEATABLE = "/joined"
ONCE = "/once"


def steps_of(request: Step) -> list[Step]:
    return cast(list[Step], request["steps"])


def forbid_copies(request: Step) -> None:
    request.update(text=ONCE, count=1)


def _new_request(service: str, plan: Plan, random: Random) -> Step:
    request: Step = {
        "verb": "request",
        "resource": service,
        "text": REPEATABLE,
        "values": [plan.name],
        "count": 2 if random.random() < 0.04 else 1,
        "coroutine": random.random() < 0.4,
        "ignores_failure": plan.has_transaction and random.random() < 0.2,
        "hangs_up": random.random() < 0.1,
        "steps": [],
    }
    if not plan.has_transaction:
        forbid_copies(request)
        request["timeout_ms"] = round(plan.timeout * 1000)
    return request


def open_requests(steps: list[Step], route: Sequence[str], plan: Plan, random: Random) -> list[Step]:
    """Gives a request to each service of the route, one inside the other. It may reuse the latest ones."""
    requests = []
    for service in route:
        follows_one = bool(steps) and steps[-1]["verb"] == "request" and steps[-1]["resource"] == service
        if not follows_one or random.random() < 0.4:
            steps.append(_new_request(service, plan, random))
        requests.append(steps[-1])
        steps = steps_of(steps[-1])
    return requests
