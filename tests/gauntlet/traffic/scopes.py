"""Transactions with scopes inside them."""

from gauntlet.deployment.layout import OUTBOX, QUEUE
from gauntlet.traffic.script import Script


def some_work(script: Script) -> None:
    for database in script.some_databases():
        script.mark(database, verb=script.random.choice(["exec", "exec", "defer"]))
    if script.layout.has_queue and script.reaches(QUEUE) and script.random.random() < 0.3:
        script.send(QUEUE)
    if script.layout.outbox_on is not None and script.reaches(OUTBOX) and script.random.random() < 0.3:
        script.send(OUTBOX)
    if script.random.random() < 0.2:
        script.call("steady")


def nested(script: Script, depth: int = 2) -> None:
    if script.random.random() < 0.7:
        some_work(script)
    with script.nested(fails=script.random.random() < 0.5):
        if depth > 1 and script.random.random() < 0.4:
            nested(script, depth - 1)
        else:
            some_work(script)
    if script.random.random() < 0.5:
        some_work(script)


def requires_new(script: Script) -> None:
    some_work(script)
    some_work(script.inner_transaction(after_commit=False))


def after_commit(script: Script) -> None:
    some_work(script)
    some_work(script.inner_transaction(after_commit=True))
