"""`troth doctor` objects to each unsafe setting, and to nothing that the round did not draw."""

import re

from gauntlet.deployment.deployment import Deployment
from gauntlet.deployment.layout import Setting


class Declined(Exception):
    """The doctor says that Troth cannot work with a drawn setting. So nobody would run this deployment."""


def _names(problem: dict[str, str], database: str, setting: Setting) -> bool:
    text = f"{problem['finding']} {problem['fix']}"
    return f'"{database}"' in problem["subject"] and re.search(rf"\b{setting.name}\b", text) is not None


def doctor_is_right(deployment: Deployment) -> list[str]:
    answer = deployment.command.run(deployment.instances[0], "doctor")
    if "checks" not in answer.output:
        return [f"troth doctor {answer}"]
    problems = [check for check in answer.output["checks"] if check["level"] == "problem"]
    drawn = [
        (database.name, setting) for database in deployment.layout.databases for setting in database.settings
    ]

    complaints = []
    for problem in problems:
        named = [setting for database, setting in drawn if _names(problem, database, setting)]
        if not named:
            complaints.append(f"troth doctor objects to {problem['subject']}: {problem['finding']}")
        elif not any(setting.is_unsafe for setting in named):
            raise Declined(problem["finding"])
    for database, setting in drawn:
        if setting.is_unsafe and not (
            answer.status and any(_names(each, database, setting) for each in problems)
        ):
            complaints.append(f"troth doctor lets {setting.name} = {setting.value} on {database} pass")
    return complaints
