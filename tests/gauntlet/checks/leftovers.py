"""Once the faults stop, no lock, open transaction or branch stays, and `troth` agrees."""

from gauntlet import processes
from gauntlet.deployment.command import Answer
from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.layout import OUTBOX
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
    for instance in deployment.subjects:
        attend(deployment, instance)
    if left := none_on_servers(deployment):
        return [f"with {absentee.name} away, {text}" for text in left]
    deployment.history.note("repair", f"{absentee.name} comes back")
    deployment.absentee = None
    if absentee.is_running:
        processes.thaw(absentee.process)
    return []


def _describe(report: Answer) -> list[str]:
    lines = [
        f"{each['name']}: {each['error']}" for each in report.output.get("resources", []) if each["error"]
    ]
    for transaction in report.output.get("unfinished", []):
        branches = (
            f"{each['resource']} {each['state']} {each['detail']}" for each in transaction["branches"]
        )
        summary = f"{transaction['name']} ({transaction['id']}) as {transaction['decision']}"
        lines.append(f"{summary}: {', '.join(map(str.strip, branches))}")
    return [f"shows {' '.join(line.split())}" for line in lines] or [str(report)]


def none_reported(deployment: Deployment) -> list[str]:
    reports = [(instance, attend(deployment, instance)) for instance in deployment.subjects]
    return [
        f"on {instance.name}, troth status {line}"
        for instance, report in reports
        if report.status != 0
        for line in _describe(report)
    ]


def sessions_are_gone(deployment: Deployment) -> list[str]:
    """After the shutdown. A pooler keeps its own, and none can hear that a dark connection closed."""
    complaints = []
    for name, database in deployment.databases.items():
        sessions, dark = database.sessions(), database.dark_connections()
        if len(sessions) > dark and not database.layout.has_pooler:
            complaints.append(f"on {name}, the sessions {sessions} stay, with {dark} connections dark")
    return complaints


def outbox_is_empty(deployment: Deployment) -> list[str]:
    if deployment.layout.outbox_on is None:
        return []
    owner = deployment.subjects_of(deployment.layout.owner_of(OUTBOX))[0]
    answer = deployment.command.run(owner, "outbox")
    is_empty = answer.status == 0 and [outbox["waiting"] for outbox in answer.output["outboxes"]] == [0]
    return [] if is_empty else [f"troth outbox {answer}"]
