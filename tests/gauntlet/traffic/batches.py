"""Transactions that only defer and send, and so may share a commit."""

from gauntlet.deployment.layout import ACCOUNTS, OUTBOX, QUEUE, TOP
from gauntlet.traffic.script import Script


def _join_a_line(script: Script) -> list[str]:
    """Gives its databases. Most use the same resources and isolation, or they would never meet."""
    script.plan.batch = True
    if script.random.random() < 0.2:
        return script.some_databases()
    script.plan.isolation = "default"
    # One that calls a service is never in a batch.
    own = [database.name for database in script.layout.owned_by(TOP)]
    return own if own and script.random.random() < 0.5 else script.layout.names()


def _finish(script: Script, key: str = "") -> None:
    if script.layout.has_queue:
        script.send(QUEUE)
    if script.layout.outbox_on is not None:
        script.send(OUTBOX, key)
    chance = script.random.random()
    if chance < 0.1:
        script.miss_a_row(script.random.choice(script.layout.names()))
    elif chance < 0.15:
        script.plan.timeout = script.random.uniform(0.005, 0.06)
    elif chance < 0.25:
        with script.nested(fails=script.random.random() < 0.5):
            script.mark(script.some_databases()[0], verb=script.random.choice(["defer", "defer", "exec"]))


def batched(script: Script) -> None:
    for database in _join_a_line(script):
        script.mark(database, verb="defer")
    _finish(script)


def batched_on_hot_rows(script: Script) -> None:
    """The lock of the account orders the messages of its key, within a batch too."""
    account = script.random.randint(1, ACCOUNTS)
    databases = _join_a_line(script)
    hot = script.layout.outbox_on if script.layout.outbox_on in databases else databases[0]
    for database in databases:
        if database == hot:
            script.credit(database, account, verb="defer")
        else:
            script.mark(database, verb="defer")
    _finish(script, f"account {account}" if hot == script.layout.outbox_on else "")
