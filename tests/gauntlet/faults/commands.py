"""An operator runs commands that the manual calls safe at any time, and interrupts some."""

from gauntlet.faults.strike import Strike

COMMANDS = [
    ["status"],
    ["recover"],
    ["recover"],
    ["recover", "--wait", "1"],
    ["recover", "--dry-run"],
    ["doctor"],
    ["history"],
    ["outbox"],
    ["retry", "--all"],
]


def run_commands(strike: Strike) -> None:
    instance = strike.instance()
    for arguments in strike.random.choices(COMMANDS, k=strike.random.randint(1, 3)):
        strike.announce(f"troth {' '.join(arguments)} runs on {instance.name}")
        patience = strike.random.choice([strike.random.uniform(0.02, 0.3), 2, 2])
        strike.deployment.command.run(instance, *arguments, kill_after=patience)


def resolve_decided(strike: Strike) -> None:
    """Against a decision to commit, a resolve without --force must be refused. With it, it is harmless."""
    instance, command = strike.instance(), strike.deployment.command
    strike.announce(f"troth resolve runs on {instance.name}, for what is decided")
    unfinished = command.run(instance, "status", kill_after=2).output.get("unfinished", [])
    for transaction in [each["id"] for each in unfinished if each["decision"] == "commit"][:2]:
        command.run(instance, "show", transaction, kill_after=2)
        way = strike.random.choice(["--commit", "--rollback"])
        command.run(instance, "resolve", transaction, way, "--yes", kill_after=2)
