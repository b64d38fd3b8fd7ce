"""The form of requests and replies."""

from contextlib import closing

from .caller import Caller, rule
from .target import connect, expect, post, post_on


@rule
def a_wrongly_signed_request_gets_401_and_changes_nothing(caller: Caller) -> None:
    target = caller.target
    transaction = caller.begin()
    key = transaction.call()
    transaction.expect_vote("yes")
    body = caller.body(xid=transaction.xid)
    right = target.headers("rollback", body)["Troth-Signature"]
    wrong: dict[str, dict[str, str]] = {
        "no signature": {},
        "a short signature": {"Troth-Signature": right[:32]},
        "a signature that is not ASCII": {"Troth-Signature": "é" * 64},
        "another action's signature": target.headers("commit", body),
        "another body's signature": target.headers("rollback", body + b" "),
        "another purpose's signature": {"Troth-Signature": target.sign("reply", b"rollback\n" + body)},
    }
    for what, headers in wrong.items():
        answer = post(f"{target.manager}/troth/1/rollback", headers, body)
        expect(answer.status == 401, f"{what} got {answer.status}")
        expect("Troth-Signature" not in answer.headers, "a 401 is signed")
    transaction.finish("commit", "committed")
    caller.expect_ids([key], [])


@rule
def the_signature_is_checked_before_the_body_is_parsed(caller: Caller) -> None:
    status = post(f"{caller.target.manager}/troth/1/list", {"Troth-Signature": "0" * 64}, b"{").status
    expect(status == 401, f"it got {status}")


@rule
def an_unknown_version_or_action_gets_404(caller: Caller) -> None:
    for version, action in (("1", "dance"), ("999", "alive")):
        body = caller.body()
        path = f"/troth/{version}/{action}"
        status = post(caller.target.manager + path, caller.target.headers(action, body), body).status
        expect(status == 404, f"{path} got {status}")


@rule
def a_malformed_request_gets_400(caller: Caller) -> None:
    xid = caller.begin().xid
    for action, body in (
        ("list", b"{"),
        ("list", b"[]"),
        ("commit", caller.body()),
        ("rollback", caller.body(xid=7)),
        ("prepare", caller.body(xid=xid, part="p", calls="1")),
        ("prepare", caller.body(xid=xid, part="p", calls=[-1])),
    ):
        status, reply = caller.target.request(action, body)
        expect(status == 400 and "failure" in reply, f"{action} with {body!r} got {status} and {reply}")


@rule
def unknown_and_null_fields_are_skipped(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call(later={"é": [1]}, isolation=None, savepoints=None, read_only=None)
    transaction.expect_vote("yes", later=[{}], only_if_read=None, journal=None)
    transaction.finish("commit", "committed", part=None)
    caller.expect_ids([key], [])


@rule
def the_connection_stays_open(caller: Caller) -> None:
    target = caller.target
    with closing(connect(target.manager)) as connection:
        for _ in range(3):
            body = caller.body()
            answer = post_on(
                connection, f"{target.manager}/troth/1/alive", target.headers("alive", body), body
            )
            expect(answer.status == 200, f"alive got {answer.status}")
            expect(not answer.will_close, "the reply closes it")


@rule
def a_request_for_another_journal_gets_503_and_changes_nothing(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call(savepoints=[1])

    def refuse(*actions: str) -> None:
        fields = {"xid": transaction.xid, "part": transaction.part, "calls": [1], "from": 1, "parts": ["p"]}
        for action in actions:
            status, _ = caller.request(action, journal="another", application=caller.application, **fields)
            expect(status == 503, f"{action} got {status}")

    refuse("undo", "prepare", "rollback", "list", "inquire", "acknowledge", "alive")
    expect(not caller.prepared(), "it has prepared")
    transaction.expect_vote("yes")
    refuse("commit", "rollback")
    caller.expect_ids([], [key])
    transaction.finish("commit", "committed")
    caller.expect_ids([key], [])
