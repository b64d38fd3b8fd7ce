"""The person on call, who follows docs/operations.md and does no more than it says."""

from gauntlet.deployment.command import Answer
from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.instance import Instance
from gauntlet.history import Told


def attend(deployment: Deployment, instance: Instance) -> Answer:
    """Gives what `troth status` said, or `troth recover` where no instance can do that work."""
    is_unattended = instance is deployment.absentee and not deployment.has_stand_in(instance)
    report = deployment.command.run(instance, "recover" if is_unattended else "status")
    # Nothing else that a round does may need a person, so anything else is left for the checks to find.
    if deployment.has_failed_over:
        for transaction in report.output.get("unfinished", []):
            if transaction["decision"] == "uncertain":
                way = "--commit" if _has_committed(deployment, transaction["id"]) else "--rollback"
                deployment.command.run(
                    instance, "resolve", transaction["id"], way, "--yes", "--reason", "failover"
                )
    return report


def _has_committed(deployment: Deployment, transaction: str) -> bool:
    """Whether its work is visible on any database, or the application's own records say so."""
    callers = {event["id"]: event["caller"] for event in deployment.history.events("joined")}
    while transaction in callers:
        transaction = callers[transaction]
    call = next((call for call in deployment.history.calls() if call.ids[-1:] == [transaction]), None)
    if call is None:
        return False
    return call.told is Told.COMMITTED or any(
        deployment.databases[effect.resource].query(f"SELECT 1 FROM marks WHERE token = '{effect.token}'")
        for effect in call.plan.effects
        if effect.resource in deployment.databases
    )
