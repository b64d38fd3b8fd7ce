"""Plays the caller against a participant, and tests the rules of docs/wire.md.

It reads the secret from TROTH_SECRET. It commits ids that start with "check-", so use a test database.
"""

import argparse
import os
import sys
from urllib.parse import urlsplit

from . import calls, recovery, requests, votes
from .caller import RULES, Caller, Rule
from .target import Broken, Target

_MODULES = [module.__name__ for module in (requests, calls, votes, recovery)]


def url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "@" in parts.netloc:
        raise ValueError
    return text


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--manager", required=True, type=url, metavar="URL", help="the manager's port")
    parser.add_argument(
        "--transfer",
        required=True,
        type=url,
        metavar="URL",
        help="a POST that stores its body as a unique id",
    )
    parser.add_argument(
        "--ids", required=True, metavar="COMMAND", help="prints the committed ids, one a line"
    )
    parser.add_argument("--restart", metavar="COMMAND", help="kills the participant, and starts it again")
    parser.add_argument("--only", default="", metavar="WORDS", help="test the rules that have these words")
    arguments = parser.parse_args()
    if not os.environ.get("TROTH_SECRET"):
        parser.error("set TROTH_SECRET")
    if not any(arguments.only in _title(rule) for rule, _ in RULES):
        parser.error("no rule has the words of --only")
    return arguments


def _title(rule: Rule) -> str:
    return rule.__name__.replace("_", " ")


def _attempt(step: Rule, caller: Caller) -> str:
    """Returns why it has failed, or nothing."""
    try:
        step(caller)
    except Broken as error:
        return str(error)
    except (KeyError, TypeError, ValueError) as error:
        return f"an answer is malformed: {error!r}"
    return ""


def _test(rule: Rule, target: Target) -> str:
    caller = Caller(target)
    try:
        reason = _attempt(rule, caller)
    finally:
        left = _attempt(Caller.clean_up, caller)
    return reason or left


def _reach(caller: Caller) -> None:
    caller.wait_for_service(5)
    caller.target.committed()


def main() -> int:
    arguments = _arguments()
    secret = os.environb[b"TROTH_SECRET"]
    target = Target(arguments.manager, arguments.transfer, secret, arguments.ids, arguments.restart)
    if reason := _attempt(_reach, Caller(target)):
        print(f"failed: the participant answers: {reason}\n0 passed, 1 failed")
        return 1
    passed = failed = skipped = 0
    for rule, restarts in sorted(RULES, key=lambda entry: _MODULES.index(entry[0].__module__)):
        if arguments.only not in _title(rule):
            continue
        if restarts and not arguments.restart:
            skipped += 1
        elif reason := _test(rule, target):
            failed += 1
            print(f"failed: {_title(rule)}: {reason}".replace("\n", " "), flush=True)
        else:
            passed += 1
    if skipped:
        print(f"skipped: {skipped} rules that need --restart", file=sys.stderr)
    print(f"{passed} passed, {failed} failed")
    return 1 if failed else 0
