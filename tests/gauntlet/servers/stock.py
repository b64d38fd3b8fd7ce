"""Which servers' programs the rounds use, and what the subject can do."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from gauntlet import processes


@dataclass(frozen=True)
class Stock:
    postgres: Path
    postgres_version: int
    mysql: Path | None  # If there is one, each round has it, in MariaDB's place.
    options: str  # That choose the same again.
    has_services: bool  # An older Troth has none.


def _debians_postgres() -> Path:
    installed = sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3])
    )
    return (installed[-1] if installed else processes.find_program("initdb")).parent


def find_stock(postgres: Path | None, mysql: Path | None, programs: Path) -> Stock:
    folder = _debians_postgres() if postgres is None else postgres
    # Such as "postgres (PostgreSQL) 18.6".
    banner = subprocess.run([folder / "postgres", "--version"], capture_output=True, text=True, check=True)
    version = int(banner.stdout.split()[2][:2])
    chosen = {"postgres": postgres, "mysql": mysql}
    options = "".join(f" --{name} {path}" for name, path in chosen.items() if path)
    answer = subprocess.run([programs / "gauntlet_subject", "--has-services"], check=False)
    return Stock(folder, version, mysql, options, has_services=answer.returncode == 0)
