"""Votes, endings and deadlines."""

import time
from concurrent.futures import ThreadPoolExecutor

from .caller import SHORT, Caller, fresh_id, rule
from .target import expect


@rule
def work_shows_only_after_its_commit(caller: Caller) -> None:
    transaction = caller.begin()
    keys = [transaction.call(), transaction.call(fresh_id() + "'; %s \\ é")]
    transaction.expect_vote("yes")
    caller.expect_ids([], keys)
    transaction.finish("commit", "committed")
    caller.expect_ids(keys, [])
    expect(not caller.prepared(), "it is listed after its commit")


@rule
def a_rollback_ends_a_prepared_part(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call()
    transaction.expect_vote("yes")
    transaction.finish("rollback", "rolled_back")
    expect(not caller.prepared(), "it is listed after its rollback")
    transaction.finish("rollback", "rolled_back", "unknown")
    transaction.expect_vote("no")
    caller.expect_released(key)


@rule
def a_rollback_ends_open_work(caller: Caller) -> None:
    for named in (True, False):
        transaction = caller.begin()
        key = transaction.call()
        transaction.finish("rollback", "rolled_back", "unknown", part=transaction.part if named else "")
        transaction.expect_failure("a call after the rollback")
        transaction.expect_vote("no", calls=[1])
        caller.expect_released(key)


@rule
def a_prepare_or_a_commit_that_comes_again_changes_nothing(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call()
    transaction.expect_vote("yes")
    transaction.expect_vote("yes", "no")
    transaction.vote(calls=[1, 2])
    transaction.vote(only_if_read=True)
    transaction.finish("commit", "committed")
    transaction.finish("commit", "committed", "unknown")
    transaction.vote()
    expect(not caller.prepared(), "a late prepare has left it listed")
    caller.expect_ids([key], [])


@rule
def copies_of_a_prepare_or_a_commit_may_come_at_once(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call()
    with ThreadPoolExecutor(4) as pool:
        votes = set(pool.map(lambda _: transaction.vote(), range(4)))
        expect("yes" in votes, f"the votes are {votes}")
        endings = set(pool.map(lambda _: transaction.finish("commit", "committed", "unknown"), range(4)))
    expect("committed" in endings, "no commit gave committed")
    caller.expect_ids([key], [])


@rule
def a_rollback_beside_a_prepare_leaves_nothing_prepared(caller: Caller) -> None:
    keys = []
    with ThreadPoolExecutor(1) as pool:
        for delay in range(8):
            transaction = caller.begin()
            keys.append(transaction.call())
            vote = pool.submit(transaction.vote)
            time.sleep(delay / 2000)
            transaction.finish("rollback", "rolled_back", "unknown", part="")
            vote.result()
            expect(not caller.prepared(), "it is listed after its rollback")
    caller.expect_ids([], keys)


@rule
def a_prepare_of_an_unknown_part_gets_no(caller: Caller) -> None:
    caller.begin().expect_vote("no", part="unknown", calls=[1])
    first, second = caller.begin(), caller.begin()
    first.call()
    second.call()
    first.expect_vote("no", part=second.part)
    expect(not caller.prepared(), "something is prepared")


@rule
def a_prepare_whose_calls_differ_gets_no_and_rolls_back(caller: Caller) -> None:
    for calls in ([1], [1, 2, 3], [1, 3]):
        transaction = caller.begin()
        key = transaction.call()
        transaction.call()
        transaction.expect_vote("no", calls=calls)
        transaction.expect_vote("no")
    caller.expect_released(key)


@rule
def a_prepare_that_counts_an_undone_call_gets_no(caller: Caller) -> None:
    transaction = caller.begin()
    transaction.call()
    transaction.call(savepoints=[2])
    transaction.undo(2)
    transaction.expect_vote("no", calls=[1, 2])


@rule
def a_part_with_a_failed_call_votes_no(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call()
    receipt = transaction.expect_failure("a duplicate id", caller.taken_id())
    expect(receipt.get("part") == transaction.part, "the failed call's receipt does not name its part")
    transaction.expect_vote("no")
    caller.expect_released(key)


@rule
def only_if_read_does_not_prepare_a_part_that_wrote(caller: Caller) -> None:
    transaction = caller.begin()
    key = transaction.call()
    transaction.expect_vote("wrote", only_if_read=True)
    expect(not caller.prepared(), "it has prepared")
    transaction.expect_failure("a call after the prepare")
    transaction.expect_vote("yes", calls=[1])
    transaction.finish("commit", "committed")
    caller.expect_ids([key], [])


@rule
def a_part_that_has_not_voted_never_commits(caller: Caller) -> None:
    for named in (True, False):
        transaction = caller.begin()
        key = transaction.call()
        _, reply = caller.request("commit", xid=transaction.xid, part=transaction.part if named else None)
        expect(reply.get("ending") != "committed", "the ending is committed")
        caller.expect_ids([], [key])


@rule
def an_ending_for_another_part_leaves_a_vote_alone(caller: Caller) -> None:
    transaction, other = caller.begin(), caller.begin()
    key = transaction.call()
    other.call()
    other.finish("rollback")
    transaction.expect_vote("yes")
    transaction.finish("commit", "unknown", "rolled_back", part=other.part)
    transaction.finish("rollback", "unknown", "rolled_back", part=other.part)
    caller.expect_ids([], [key])
    transaction.finish("commit", "committed")
    caller.expect_ids([key], [])


@rule
def a_commit_of_an_unknown_xid_gives_unknown(caller: Caller) -> None:
    caller.begin().finish("commit", "unknown")


@rule
def the_deadline_of_the_first_call_ends_a_part_unless_it_has_voted(caller: Caller) -> None:
    idle, voted = caller.begin(), caller.begin()
    dropped = idle.call(time_left=SHORT)
    idle.call()
    kept = voted.call(time_left=SHORT)
    voted.expect_vote("yes")
    time.sleep(SHORT / 1000 + 0.3)
    caller.expect_released(dropped)
    idle.expect_vote("no")
    expect(voted.xid in caller.prepared(), "a vote is no longer listed after its deadline")
    voted.finish("commit", "committed")
    caller.expect_ids([kept], [])


@rule
def the_deadline_ends_a_part_whose_call_is_blocked(caller: Caller) -> None:
    holder, waiter = caller.begin(), caller.begin()
    held = holder.call()
    started = time.monotonic()
    dropped = waiter.call(time_left=SHORT)
    waiter.send(held, time_left=SHORT)
    time.sleep(max(0, started + SHORT / 1000 + 0.3 - time.monotonic()))
    caller.expect_released(dropped)
    waiter.expect_vote("no")
