"""Transactions with scopes in a service. Every other kind calls services too, for their databases."""

from collections.abc import Callable

from gauntlet.traffic import scopes
from gauntlet.traffic.script import Script

SCOPES: list[Callable[[Script], None]] = [
    scopes.nested,
    scopes.nested,
    scopes.requires_new,
    scopes.after_commit,
]


def _some_service(script: Script) -> str:
    return script.random.choice(script.layout.services).name


def scopes_in_a_service(script: Script) -> None:
    """The caller may have a savepoint around them."""
    write = script.random.choice(SCOPES)
    scopes.some_work(script)
    script.next_token()
    if script.random.random() < 0.5:
        with script.at(_some_service(script)):
            write(script)
    else:
        with script.nested(fails=script.random.random() < 0.5), script.at(_some_service(script)):
            write(script)


def outside(script: Script) -> None:
    """It suspends its transaction, and makes one call, which the service commits by itself."""
    if script.random.random() < 0.5:
        scopes.some_work(script)
    inner = script.inner_transaction(after_commit=False, has_transaction=False)
    with inner.at(_some_service(script)):
        scopes.some_work(inner)
