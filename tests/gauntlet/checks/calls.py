"""What a call to a service promises beyond all or nothing."""

from gauntlet.checks.facts import Facts
from gauntlet.history import Told


def none_commits_unanswered(facts: Facts) -> list[str]:
    """A call with no reply dooms its transaction, even if the application goes on."""
    doomed = {event["id"] for event in facts.history.events("unanswered")}
    return [
        f"it committed, though a call of it had no reply; {call}"
        for call in facts.history.calls()
        if call.plan.has_transaction and call.ids and call.ids[-1] in doomed
        if call.told is Told.COMMITTED or facts.has_committed(call)
    ]
