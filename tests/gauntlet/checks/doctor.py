"""`troth doctor` and start-up object to each unsafe setting, and the doctor to nothing harmless."""

import re

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.instance import Instance
from gauntlet.deployment.layout import Layout, Risk, Setting


def _drawn(layout: Layout, instance: Instance, *risks: Risk) -> list[tuple[str, Setting]]:
    return [
        (database.name, setting)
        for database in layout.owned_by(instance.application)
        for setting in database.settings
        if setting.risk in risks
    ]


def _names(text: str, database: str, setting: Setting) -> bool:
    return f'"{database}"' in text and re.search(rf"\b{setting.name}\b", text) is not None


def doctor_is_right(deployment: Deployment) -> list[str]:
    one_of_each = {subject.application: subject for subject in reversed(deployment.subjects)}
    return [
        f"on {subject.name}, {complaint}"
        for subject in one_of_each.values()
        for complaint in _consult(deployment, subject)
    ]


def _consult(deployment: Deployment, instance: Instance) -> list[str]:
    answer = deployment.command.run(instance, "doctor")
    if "checks" not in answer.output:
        return [f"troth doctor {answer}"]
    problems = [
        f"{check['subject']}: {check['finding']}"
        for check in answer.output["checks"]
        if check["level"] == "problem"
    ]
    risky = _drawn(deployment.layout, instance, Risk.OVERRIDDEN, Risk.UNSAFE)
    complaints = [
        f"troth doctor objects to {problem}"
        for problem in problems
        if not any(_names(problem, database, setting) for database, setting in risky)
    ]
    complaints += [
        f"troth doctor lets {setting.name} = {setting.value} on {database} pass"
        for database, setting in _drawn(deployment.layout, instance, Risk.UNSAFE)
        if not any(_names(problem, database, setting) for problem in problems)
    ]
    if answer.status != (1 if problems else 0):
        complaints.append(f"with {len(problems)} problems, troth doctor {answer}")
    return complaints


def start_up_warns(deployment: Deployment) -> list[str]:
    return [
        f"{instance.name} starts with no warning of {setting.name} = {setting.value} on {database}"
        for instance in deployment.subjects
        for database, setting in _drawn(deployment.layout, instance, Risk.UNSAFE)
        if not any(
            _names(line, database, setting) for line in instance.log.read_text(errors="replace").splitlines()
        )
    ]
