"""With no fault, each instance answers its callers, commits, and shuts down."""

import itertools
from collections.abc import Callable
from functools import partial
from random import Random

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.instance import Instance
from gauntlet.deployment.layout import ACCOUNTS, OUTBOX, QUEUE
from gauntlet.deployment.operator import attend
from gauntlet.history import Call, Told
from gauntlet.traffic.plan import Plan
from gauntlet.traffic.script import TOPICS, Script
from gauntlet.waiting import within

_numbers = itertools.count(1)


def _call(
    deployment: Deployment, instance: Instance, kind: str, write: Callable[[Script], None]
) -> Call | None:
    """Waits for the answer. Gives None if the instance does not start."""
    plan = Plan(f"{instance.name}-{kind}{next(_numbers)}", kind, timeout=deployment.patience / 6)
    write(Script(plan, deployment.layout, Random(plan.name)))
    within(deployment.patience, lambda: instance.is_ready or not instance.is_running)
    call = instance.ask(plan)
    within(deployment.patience, lambda: not instance.open_calls())
    return call


def _failures(calls: list[tuple[Instance, Call | None]]) -> list[str]:
    return [
        f"{instance.name} does not start" if call is None else f"{instance.name} cannot commit: {call}"
        for instance, call in calls
        if call is None or call.told is not Told.COMMITTED
    ]


def _use_everything(script: Script) -> None:
    for account in range(1, ACCOUNTS + 1):
        script.next_token()
        for database in script.layout.names():
            script.credit(database, account)
    if script.layout.has_queue:
        script.send(QUEUE)
    if script.layout.outbox_on is not None:
        script.send(OUTBOX)
    script.call("steady")


def calls_return(deployment: Deployment) -> list[str]:
    return [f"a call hangs: {call}" for instance in deployment.instances for call in instance.open_calls()]


def services_start(deployment: Deployment) -> list[str]:
    return [f"{replica.name} does not start" for replica in deployment.replicas if not replica.is_ready]


def each_instance_commits(deployment: Deployment) -> list[str]:
    """The transaction locks every account, and uses every resource."""
    if deployment.has_failed_over:
        for instance in deployment.subjects:
            attend(deployment, instance)
    return _failures(
        [(each, _call(deployment, each, "probe", _use_everything)) for each in deployment.instances]
    )


def queues_drain(deployment: Deployment) -> list[str]:
    def receive_all(script: Script) -> None:
        for topic in TOPICS.values():
            script.receive(topic, 100_000)

    drain = partial(_call, deployment, kind="drain", write=receive_all)
    return _failures([(each, drain(each)) for each in deployment.instances if deployment.layout.has_queue])


def instances_shut_down(deployment: Deployment) -> list[str]:
    for instance in deployment.subjects:
        instance.begin_shutdown()
    return [f"{instance.name} does not shut down" for instance in deployment.subjects if instance.is_running]
