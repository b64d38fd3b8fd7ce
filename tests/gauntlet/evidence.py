"""Saves what is needed to understand a violation."""

import json
import shutil
import tempfile
from dataclasses import asdict
from pathlib import Path

from gauntlet.deployment.deployment import Deployment
from gauntlet.scenario import Scenario

KEPT = ["*/*.log", "*/troth.toml", "*/pgbouncer.ini"]


def save(root: Path, scenario: Scenario, deployment: Deployment, findings: list[str]) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"seed-{scenario.seed}-round-{scenario.round}-", dir=root))
    folder.chmod(0o755)
    replay = f"Replay: tools/gauntlet --seed {scenario.seed} --round {scenario.round}{scenario.options}"
    (folder / "violations.txt").write_text("\n".join([replay, *findings]) + "\n")
    (folder / "scenario.json").write_text(json.dumps(asdict(scenario), indent=2) + "\n")
    deployment.history.save(folder / "history.jsonl")
    for path in (path for pattern in KEPT for path in deployment.folder.glob(pattern)):
        shutil.copyfile(path, folder / f"{path.parent.name}-{path.name}")
    return folder
