"""Transactions that call a service by try, confirm and cancel. subject/services.cpp has the actions."""

from gauntlet.traffic.script import Script


def tcc(script: Script) -> None:
    for database in script.some_databases(least=0):
        script.mark(database)
    for _ in range(script.random.randint(1, 2)):
        script.call(script.random.choice(["steady", "steady", "steady", "shaky"]))
        script.next_token()
