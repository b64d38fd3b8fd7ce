"""Runs rounds until the time is up, and prints a line for each."""

import argparse
import itertools
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from gauntlet.rig import Rig
from gauntlet.round import Result, Verdict, run_round
from gauntlet.scenario import draw_scenario
from gauntlet.servers.stock import find_stock

FINDINGS_SHOWN = 3


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text).absolute()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tools/gauntlet",
        usage="%(prog)s [options]",  # The script supplies the required ones.
        description="Runs random deployments under random faults, on real servers.",
        epilog="--prefix FOLDER tests the Troth that is installed there, in place of this checkout's.",
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--minutes", type=float, help="no round begins after this (default: 3, or 0 with --round)"
    )
    parser.add_argument("--round", type=int, help="repeat only this round of the seed")
    parser.add_argument(
        "--patience", type=float, default=60, help="seconds for each check to come true (default: 60)"
    )
    parser.add_argument(
        "--evidence", type=Path, required=True, help="where violations go (default: build/gauntlet)"
    )
    parser.add_argument("--postgres", type=_folder, help="the bin folder of another PostgreSQL")
    parser.add_argument("--mysql", type=_folder, help="the bin folder of a MySQL, for every round")
    parser.add_argument("--keep", action="store_true", help="save the evidence of clean rounds too")
    parser.add_argument("--programs", type=Path, required=True, help="build nothing, and use this bin folder")
    parser.add_argument("--troth", type=Path, required=True, help=argparse.SUPPRESS)
    return parser.parse_args()


def _rounds(rig: Rig, arguments: argparse.Namespace) -> Iterator[Result]:
    is_replay = arguments.round is not None
    minutes = (0 if is_replay else 3) if arguments.minutes is None else arguments.minutes
    start = time.monotonic()
    for number in itertools.repeat(arguments.round) if is_replay else itertools.count(1):
        scenario = draw_scenario(arguments.seed, number, rig.stock)
        result = run_round(
            rig, scenario, arguments.patience, arguments.evidence.absolute(), keeps_all=arguments.keep
        )
        elapsed = time.monotonic() - start
        work = f"{result.faults} faults, {result.commits} of {result.transactions} committed"
        work += f", {result.batches} batches" if result.batches else ""
        work += f", {result.joins} calls joined" if result.joins else ""
        print(f"{elapsed:4.0f} s  round {number}: {scenario}; {work}: {result.verdict.value}")
        for finding in result.findings[:FINDINGS_SHOWN]:
            print(f"        {finding if result.verdict is Verdict.BROKEN else finding[:400]}")
        if result.evidence is not None:
            print(f"        evidence: {result.evidence}")
        sys.stdout.flush()
        yield result
        if elapsed >= minutes * 60:
            return


def main() -> int:
    arguments = _arguments()
    for name in [name for name in os.environ if name.startswith(("PG", "MYSQL_", "MARIADB_", "TROTH_"))]:
        del os.environ[name]
    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.default_int_handler)

    print(f"seed {arguments.seed}", flush=True)
    stock = find_stock(arguments.postgres, arguments.mysql, arguments.programs)
    results: list[Result] = []
    is_whole = True
    with closing(Rig(arguments.programs, arguments.troth, stock)) as rig:
        try:
            results.extend(_rounds(rig, arguments))
        except KeyboardInterrupt:
            is_whole = False

    verdicts = [result.verdict for result in results]
    violations = verdicts.count(Verdict.VIOLATION)
    faults, transactions = sum(each.faults for each in results), sum(each.transactions for each in results)
    print(f"{len(verdicts)} rounds, {faults} faults, {transactions} transactions, {violations} violations")
    if violations:
        return 1
    return 0 if is_whole and verdicts and Verdict.BROKEN not in verdicts else 2


if __name__ == "__main__":
    sys.exit(main())
