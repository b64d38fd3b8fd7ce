"""Once the faults stop, no lock, open transaction or branch stays, and `troth` agrees."""

from gauntlet import processes
from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.operator import attend


def none_on_servers(deployment: Deployment) -> list[str]:
    return [
        f"on {name}, {text}"
        for name, database in deployment.databases.items()
        for text in database.leftovers()
    ]


def freed_without_the_absentee(deployment: Deployment) -> list[str]:
    """By the survivors on a shared journal, or else by `troth recover`. Then the absentee comes back."""
    absentee = deployment.absentee
    if absentee is None:
        return []
    for instance in deployment.instances:
        attend(deployment, instance)
    if left := none_on_servers(deployment):
        return [f"with {absentee.name} away, {text}" for text in left]
    deployment.history.note("repair", f"{absentee.name} comes back")
    deployment.absentee = None
    if absentee.is_running:
        processes.thaw(absentee.process)
    return []


def none_reported(deployment: Deployment) -> list[str]:
    reports = ((instance, attend(deployment, instance)) for instance in deployment.instances)
    return [
        f"on {instance.name}, troth status {report}" for instance, report in reports if report.status != 0
    ]


def outbox_is_empty(deployment: Deployment) -> list[str]:
    if deployment.layout.outbox_on is None:
        return []
    answer = deployment.command.run(deployment.instances[0], "outbox")
    is_empty = answer.status == 0 and [outbox["waiting"] for outbox in answer.output["outboxes"]] == [0]
    return [] if is_empty else [f"troth outbox {answer}"]
