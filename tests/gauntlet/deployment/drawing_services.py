"""Draws a round's services, and shares the databases out among them and the instances."""

from random import Random

from gauntlet.deployment.layout import TOP, DatabaseLayout, Make, ServiceLayout

# The callers of each service.
SHAPES: list[dict[str, tuple[str, ...]]] = [
    {"ledger": (TOP,)},
    {"ledger": (TOP,)},
    {"ledger": (TOP,)},
    {"ledger": (TOP,), "stock": (TOP,)},
    {"ledger": (TOP,), "stock": ("ledger",)},
    {"ledger": (TOP,), "stock": ("ledger",)},
    {"ledger": (TOP,), "stock": (TOP, "ledger")},
]


def draw_journal(random: Random, owned: list[DatabaseLayout], share: float) -> str | None:
    """Gives the database of a shared journal, or None for local ones."""
    fit = [database.name for database in owned if database.make is Make.POSTGRES]
    return fit[0] if random.random() < share and fit else None


def draw_services(random: Random, databases: tuple[DatabaseLayout, ...]) -> tuple[ServiceLayout, ...]:
    """A service that calls no other has a database. The instances, and one in the middle, may have none."""
    shape = random.choice(SHAPES)
    owners = [name for name in shape if not any(name in callers for callers in shape.values())]
    while len(owners) < len(databases):
        unserved = [name for name in (TOP, *shape) if name not in owners]
        owners.append(random.choice(unserved if unserved and random.random() < 0.8 else [TOP, *shape]))
    random.shuffle(owners)

    def draw(name: str) -> ServiceLayout:
        owned = [database for database, owner in zip(databases, owners, strict=True) if owner == name]
        journal_on = draw_journal(random, owned, 0.7)
        return ServiceLayout(
            name,
            callers=shape[name],
            databases=tuple(database.name for database in owned),
            journal_on=journal_on,
            replicas=1 if journal_on is None else random.choice([1, 2, 2]),
            has_tls=random.random() < 0.2,
        )

    return tuple(map(draw, shape))
