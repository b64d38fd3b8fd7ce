"""Each try gets its confirm or its cancel. outcomes.py checks that it is the right one."""

from gauntlet.checks.facts import Facts


def _keys(facts: Facts, kind: str) -> set[str]:
    return {event["key"] for event in facts.history.events(kind)}


def every_try_ended(facts: Facts) -> list[str]:
    open_tries = _keys(facts, "tried") - _keys(facts, "confirmed") - _keys(facts, "cancelled")
    return [f"try {key} was neither confirmed nor cancelled" for key in sorted(open_tries)]


def confirms_are_proper(facts: Facts) -> list[str]:
    confirmed = _keys(facts, "confirmed")
    return [
        *(
            f"try {key} was both confirmed and cancelled"
            for key in sorted(confirmed & _keys(facts, "cancelled"))
        ),
        *(f"{key} was confirmed with no try" for key in sorted(confirmed - _keys(facts, "tried"))),
    ]
