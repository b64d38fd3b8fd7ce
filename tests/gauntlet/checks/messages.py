"""What the queue and the outbox promise beyond all or nothing."""

from collections import defaultdict
from itertools import pairwise

from gauntlet.checks.facts import Facts
from gauntlet.deployment.layout import OUTBOX, QUEUE


def all_arrived(facts: Facts) -> list[str]:
    return [
        f"message {effect.token} of the {effect.resource} never arrived; {call}"
        for call in facts.history.calls()
        if facts.has_committed(call)
        for effect in call.plan.effects
        if effect.resource in (QUEUE, OUTBOX) and effect.is_kept and not facts.count(effect)
    ]


def none_before_its_rows(facts: Facts) -> list[str]:
    """A consumer looks for the sender's rows as soon as it has the message."""
    rows = {(effect.resource, effect.token) for call in facts.history.calls() for effect in call.plan.effects}
    return [
        f"message {event['token']} was received before its row showed on {event['resource']}"
        for event in facts.history.events("saw")
        if event["value"] == "0" and (event["resource"], event["token"]) in rows
    ]


def ids_are_stable(facts: Facts) -> list[str]:
    ids = defaultdict(set)
    for event in facts.history.events("delivered"):
        ids[event["token"]].add(event["message"])
    return [
        f"message {token} came with the ids {sorted(each)}" for token, each in ids.items() if len(each) > 1
    ]


def keys_keep_their_order(facts: Facts) -> list[str]:
    """A sender with a key has credited one account, and the number of that mark is its place in the order."""
    places = {mark.token: mark.number for marks in facts.marks.values() for mark in marks if mark.account}
    first_deliveries: dict[str, dict[str, None]] = defaultdict(dict)
    for event in facts.history.events("delivered"):
        if event["key"] and event["token"] in places:
            first_deliveries[event["key"]].setdefault(event["token"])
    return [
        f"message {earlier} of key {key!r} overtook {later}"
        for key, tokens in first_deliveries.items()
        for earlier, later in pairwise(tokens)
        if places[earlier] > places[later]
    ]
