"""Every check, in order. A stage relies on those before it, so the first that fails ends the round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from gauntlet.checks import calls, doctor, leftovers, messages, outcomes, progress, tcc
from gauntlet.checks.facts import Facts
from gauntlet.deployment.deployment import Deployment
from gauntlet.waiting import complaints_after

Check = Callable[[Deployment], list[str]]


@dataclass(frozen=True)
class Stage:
    name: str
    checks: Sequence[Check]
    # It is tried again until the deployment's patience is over. Otherwise it must hold at once.
    may_take_time: bool = True
    # Any instance that could not open its journal is started again first, as by a supervisor.
    needs_instances: bool = True


def _audit(*checks: Callable[[Facts], list[str]]) -> Check:
    def audit(deployment: Deployment) -> list[str]:
        facts = Facts.of(deployment)
        return [complaint for check in checks for complaint in check(facts)]

    return audit


AUDITS = [
    outcomes.everywhere,
    outcomes.nothing_unasked,
    outcomes.balances_match_marks,
    messages.none_before_its_rows,
    messages.ids_are_stable,
    messages.keys_keep_their_order,
    tcc.confirms_are_proper,
    calls.none_commits_unanswered,
]

BEFORE_FAULTS = [
    Stage("doctor", [doctor.doctor_is_right]),
    Stage("start", [progress.services_start, progress.each_instance_commits, doctor.start_up_warns]),
]

AFTER_FAULTS = [
    Stage("takeover", [leftovers.freed_without_the_absentee]),
    Stage("calls", [progress.calls_return]),
    Stage("leftovers", [leftovers.none_reported, leftovers.none_on_servers]),
    Stage("rows", [_audit(outcomes.on_databases)], may_take_time=False),
    Stage("progress", [progress.services_start, progress.each_instance_commits]),
    Stage("deliveries", [leftovers.outbox_is_empty, progress.queues_drain, _audit(messages.all_arrived)]),
    Stage("tries", [_audit(tcc.every_try_ended)]),
    Stage("rest", [leftovers.none_reported, leftovers.none_on_servers]),
    Stage("shutdown", [progress.instances_shut_down, leftovers.sessions_are_gone], needs_instances=False),
    Stage("audit", [_audit(*AUDITS)], may_take_time=False, needs_instances=False),
]


def _look(deployment: Deployment, stage: Stage) -> list[str]:
    if deployment.history.events("crashed"):
        return []  # Waiting would not mend that.
    if stage.needs_instances:
        deployment.supervise()
    return [f"{stage.name}: {complaint}" for check in stage.checks for complaint in check(deployment)]


def first_violation(deployment: Deployment, stages: Sequence[Stage]) -> list[str]:
    """Gives the complaints of the first stage that fails. Any stage fails once a program has crashed."""
    for stage in stages:
        deployment.history.note("check", stage.name)
        patience = deployment.patience if stage.may_take_time else -1
        complaints = complaints_after(patience, partial(_look, deployment, stage))
        crashes = [f"crash: {event['text']}" for event in deployment.history.events("crashed")]
        if crashes or complaints:
            return crashes + complaints
    return []
