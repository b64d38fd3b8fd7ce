"""One round: a deployment, its traffic and its faults, and then the checks."""

import shutil
import traceback
from contextlib import ExitStack
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from random import Random

from gauntlet import evidence
from gauntlet.checks.stages import AFTER_FAULTS, BEFORE_FAULTS, first_violation
from gauntlet.deployment.deployment import Deployment
from gauntlet.faults.schedule import inflict
from gauntlet.rig import Rig
from gauntlet.scenario import Scenario
from gauntlet.traffic.load import load_on


class Verdict(Enum):
    CLEAN = "clean"
    VIOLATION = "VIOLATION"
    BROKEN = "THE GAUNTLET FAILED"


@dataclass(frozen=True)
class Result:
    verdict: Verdict
    findings: list[str]
    faults: int
    transactions: int
    commits: int
    batches: int
    joins: int
    evidence: Path | None


def _play(deployment: Deployment, scenario: Scenario) -> list[str]:
    deployment.start()
    if complaints := first_violation(deployment, BEFORE_FAULTS):
        return complaints
    with ExitStack() as loads:
        for instance in deployment.instances:
            random = Random(f"{scenario.seed}/{scenario.round}/{instance.name}")
            loads.enter_context(load_on(instance, scenario.layout, scenario.mix, random))
        inflict(deployment, scenario.schedule)
    return first_violation(deployment, AFTER_FAULTS)


def run_round(
    rig: Rig, scenario: Scenario, patience: float, evidence_root: Path, *, keeps_all: bool
) -> Result:
    deployment = Deployment(rig, scenario.layout, rig.folder / "round", patience)
    try:
        findings = _play(deployment, scenario)
        verdict = Verdict.VIOLATION if findings else Verdict.CLEAN
    except Exception:
        verdict, findings = Verdict.BROKEN, [traceback.format_exc()]
    finally:
        deployment.stop()

    is_kept = keeps_all or verdict is not Verdict.CLEAN
    saved = evidence.save(evidence_root, scenario, deployment, findings) if is_kept else None
    shutil.rmtree(deployment.folder)
    history = deployment.history
    transactions = sum(bool(call.ids) for call in history.calls())
    faults, batches, joins = (len(history.events(kind)) for kind in ("fault", "batch", "joined"))
    return Result(verdict, findings, faults, transactions, history.commits, batches, joins, saved)
