"""Each transaction took effect wholly or not at all, once, and as its caller was told."""

from collections.abc import Collection

from gauntlet.checks.facts import Facts
from gauntlet.history import Call, Told
from gauntlet.traffic.plan import Effect


def _list(effects: list[Effect]) -> str:
    return ", ".join(f"{effect.token} on {effect.resource}" for effect in effects)


def _judge(facts: Facts, call: Call, resources: Collection[str]) -> str | None:
    effects = [effect for effect in call.plan.effects if effect.resource in resources]
    present = [effect for effect in effects if facts.count(effect)]
    missing = [effect for effect in effects if effect.is_kept and not facts.count(effect)]
    if undone := [effect for effect in present if not effect.is_kept]:
        return f"undone work shows: {_list(undone)}"
    if repeated := [effect for effect in present if facts.count(effect) > 1]:
        return f"done twice: {_list(repeated)}"
    if present and missing:
        return f"split: it has {_list(present)}, and lacks {_list(missing)}"
    if missing and call.told is Told.COMMITTED:
        return f"lost: it lacks {_list(missing)}"
    if present and call.told is Told.ROLLED_BACK:
        return f"not rolled back: it has {_list(present)}"
    # Nobody finishes a branch by hand in a round, so nothing explains a heuristic outcome.
    if call.told in (Told.HEURISTIC, Told.NO_OUTCOME):
        return "no proper outcome"
    return None


def _outcomes(facts: Facts, resources: Collection[str]) -> list[str]:
    verdicts = ((_judge(facts, call, resources), call) for call in facts.history.calls())
    return [f"{verdict}; {call}" for verdict, call in verdicts if verdict is not None]


def on_databases(facts: Facts) -> list[str]:
    return _outcomes(facts, facts.marks)


def everywhere(facts: Facts) -> list[str]:
    return _outcomes(facts, facts.counts)


def nothing_unasked(facts: Facts) -> list[str]:
    asked = {
        (effect.resource, effect.token) for call in facts.history.calls() for effect in call.plan.effects
    }
    found = ((resource, token) for resource, tokens in facts.counts.items() for token in tokens)
    return [
        f"nobody asked for {token!r} on {resource}"
        for resource, token in found
        if (resource, token) not in asked
    ]


def balances_match_marks(facts: Facts) -> list[str]:
    complaints = []
    for database, balances in facts.balances.items():
        for account, balance in balances.items():
            credited = sum(mark.amount for mark in facts.marks[database] if mark.account == account)
            if balance != credited:
                complaints.append(
                    f"account {account} on {database} holds {balance}, and was credited {credited}"
                )
    return complaints
