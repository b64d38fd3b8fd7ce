"""A transaction as the subject runs it, together with the traces that it leaves if it commits."""

from collections.abc import Iterator
from dataclasses import dataclass, field

# As subject/plan.hpp describes it.
Step = dict[str, object]


@dataclass(frozen=True)
class Effect:
    """A row of `marks`, a message or a TCC call. No two on one resource have the same token."""

    resource: str
    token: str
    is_kept: bool = True  # Otherwise a scope around it fails, so it must never show.


@dataclass
class Plan:
    name: str
    kind: str
    is_coroutine: bool = False
    isolation: str = "default"
    timeout: float = 2.0
    attempts: int = 1
    batch: bool = False
    has_transaction: bool = True  # Otherwise it is one call, which the service commits.
    steps: list[Step] = field(default_factory=list)
    effects: list[Effect] = field(default_factory=list)
    # Transactions of their own, which its steps start.
    inner_plans: list["Plan"] = field(default_factory=list)

    def with_inner_plans(self) -> Iterator["Plan"]:
        yield self
        for plan in self.inner_plans:
            yield from plan.with_inner_plans()

    def as_step(self) -> Step:
        return {
            "verb": "transact",
            "name": self.name,
            "coroutine": self.is_coroutine,
            "isolation": self.isolation,
            "timeout_ms": round(self.timeout * 1000),
            "attempts": self.attempts,
            "batch": self.batch,
            "has_transaction": self.has_transaction,
            "steps": self.steps,
        }
