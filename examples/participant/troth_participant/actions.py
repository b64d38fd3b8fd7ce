"""The port on which the caller's manager asks."""

import logging
from collections.abc import Callable
from functools import partial

import psycopg2

from .participant import Participant
from .postgres import failure_from
from .server import Request, Response, Server
from .wire import Failure, Fields, Malformed, encode

_Reply = dict[str, object]
_log = logging.getLogger(__name__)


def manager_port(address: tuple[str, int], participant: Participant) -> Server:
    return Server(address, partial(_answer, participant))


def _answer(participant: Participant, request: Request) -> Response:
    action = request.path.removeprefix("/troth/1/")
    if action == request.path or action not in _ACTIONS:
        return Response(404)
    signature = request.header("Troth-Signature")
    if not participant.secret.has_signed("request", f"{action}\n".encode() + request.body, signature):
        return Response(401)
    status, reply = _act(participant, action, request.body)
    body = encode(reply)
    signed = participant.secret.sign("reply", f"{signature}\n{status}\n".encode() + body)
    return Response(status, {"Content-Type": "application/json", "Troth-Signature": signed}, body)


def _act(participant: Participant, action: str, body: bytes) -> tuple[int, _Reply]:
    try:
        fields = Fields(body)
        if fields.text("journal") not in ("", participant.journal):
            raise Failure(f"this service's journal is {participant.journal}, and the request is for another")
        return 200, {"journal": participant.journal} | _ACTIONS[action](participant, fields)
    except Malformed as error:
        return 400, {"failure": Failure(str(error)).content()}
    except (Failure, psycopg2.Error) as error:
        _log.warning("cannot %s now: %s", action, error)
        return 503, {"failure": failure_from(error).content()}


def _prepare(participant: Participant, fields: Fields) -> _Reply:
    xid, part, calls = fields.xid(), fields.text("part"), set(fields.numbers("calls"))
    try:
        return {"vote": participant.prepare(xid, part, calls, fields.flag("only_if_read"))}
    except Failure as failure:
        return {"vote": "no", "failure": failure.content()}


def _undo(participant: Participant, fields: Fields) -> _Reply:
    try:
        participant.undo(fields.xid(), fields.text("part"), fields.number("from"))
    except Failure as failure:
        return {"failure": failure.content()}
    return {}


def _finish(participant: Participant, fields: Fields, *, commit: bool) -> _Reply:
    return {"ending": participant.finish(fields.xid(), fields.text("part"), commit=commit)}


def _inquire(participant: Participant, fields: Fields) -> _Reply:
    parts = set(fields.texts("parts"))
    if any(vote.part in parts for vote in participant.votes()):
        raise Failure("a part is still prepared")
    return {"ending": "unknown"}


def _list(participant: Participant, fields: Fields) -> _Reply:
    dead_runs = set(fields.texts("dead_runs"))
    runs = dead_runs | set(fields.texts("runs"))
    if fields.flag("end_dead_runs"):
        participant.end_runs(dead_runs)
    # In the other order, a part could vote between the two looks, and be in neither.
    lingering = participant.lingering(dead_runs)
    prepared = [
        {"xid": vote.xid.text, "since": vote.since, "detail": f"part {vote.part}"}
        for vote in participant.votes()
        if vote.xid.run in runs
    ]
    return {"prepared": prepared, "lingering_runs": sorted(lingering)}


def _nothing(_participant: Participant, _fields: Fields) -> _Reply:
    return {}


_ACTIONS: dict[str, Callable[[Participant, Fields], _Reply]] = {
    "prepare": _prepare,
    "undo": _undo,
    "commit": partial(_finish, commit=True),
    "rollback": partial(_finish, commit=False),
    "inquire": _inquire,
    "acknowledge": _nothing,
    "list": _list,
    "alive": _nothing,
}
