#include "resources/postgres/locks.hpp"

#include "resources/postgres/marks.hpp"
#include "resources/postgres/server.hpp"

#include <algorithm>
#include <array>

namespace troth::postgres {
namespace {

/// How long a pooler may leave the question unanswered, if a prepared branch is known to be in the way, and
/// if one of this process is waiting for its end.
constexpr Duration patience_behind_a_branch{500};
constexpr Duration patience_for_a_branch{3000};

/// Who names the sessions in a waiter's way. Only the server's function knows the order of a lock's queue.
/// Without it, they are all that hold the lock, in whichever mode.
enum class Source { function, holders };

// pg_blocking_pids gives 0 for a prepared transaction. Its locks have no pid, and share a virtual id with
// the lock that it holds on its own transaction id.
std::string blockers(Source source) {
  const char* const in_the_way =
      source == Source::function
          ? "unnest(pg_catalog.pg_blocking_pids(waiter.pid))"
          : "unnest(ARRAY(SELECT DISTINCT coalesce(pid, 0) FROM locks"
            " WHERE granted AND tag = wanted.tag AND pid IS DISTINCT FROM waiter.pid))";
  return R"(
  WITH locks AS MATERIALIZED (
    SELECT pid, granted, mode, virtualtransaction, transactionid,
           (locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid)::text AS tag
    FROM pg_catalog.pg_locks)
  SELECT )" +
         start_of_server() +
         R"(, waiter.pid, waiter.application_name,
         blocker, holder.application_name, prepared.gid, wanted.mode, held.mode,
         prepared.prepared < pg_catalog.now() - interval '3 s'
  FROM pg_catalog.pg_stat_activity AS waiter
  JOIN locks AS wanted ON wanted.pid = waiter.pid AND NOT wanted.granted
  CROSS JOIN )" +
         in_the_way + R"( AS blocker
  LEFT JOIN pg_catalog.pg_stat_activity AS holder ON holder.pid = blocker
  LEFT JOIN locks AS held ON held.granted AND coalesce(held.pid, 0) = blocker AND held.tag = wanted.tag
  LEFT JOIN locks AS own ON blocker = 0 AND own.pid IS NULL AND own.virtualtransaction = held.virtualtransaction
  LEFT JOIN pg_catalog.pg_prepared_xacts AS prepared ON prepared.transaction = own.transactionid
  WHERE waiter.datname = pg_catalog.current_database() AND (blocker <> 0 OR prepared.gid IS NOT NULL)
    AND EXISTS (SELECT FROM pg_catalog.pg_locks WHERE NOT granted))";
}

// Inlined into a coroutine, this draws a false warning from g++ 12.
[[gnu::noinline]] Task<Reply> ask_for_blockers(Server& server, Source source) {
  return server.ask(Statement{blockers(source)}, {.expected = source == Source::function ? no_privilege : "",
                                                  .reach = Server::Reach::any_server});
}

bool conflict(std::string_view one, std::string_view other) {
  static constexpr std::array<std::string_view, 8> modes{
      "AccessShareLock", "RowShareLock",          "RowExclusiveLock", "ShareUpdateExclusiveLock",
      "ShareLock",       "ShareRowExclusiveLock", "ExclusiveLock",    "AccessExclusiveLock"};
  static constexpr std::array<std::string_view, 8> conflicts{".......x", "......xx", "....xxxx", "...xxxxx",
                                                             "..xx.xxx", "..xxxxxx", ".xxxxxxx", "xxxxxxxx"};
  const auto row = static_cast<std::size_t>(std::ranges::find(modes, one) - modes.begin());
  const auto column = static_cast<std::size_t>(std::ranges::find(modes, other) - modes.begin());
  return row < modes.size() && column < modes.size() && conflicts[row][column] == 'x';
}

/// Behind a pooler, a session is known by the name that its connection gave it.
std::string party_by(const std::string& server, const std::string& process, const std::string& label) {
  return label.starts_with('#') && label.find(" troth:") != std::string::npos ? label
                                                                              : party_of(server, process);
}

}  // namespace

std::string party_of(const std::string& server, const std::string& process) {
  return server + "/pid " + process;
}

Task<std::vector<LockWait>> lock_waits(Server& server) {
  Source source = Source::function;
  Task<Reply> answer = ask_for_blockers(server, source);
  Reply reply = co_await std::move(answer);
  if (!reply.ok()) {
    source = Source::holders;
    Task<Reply> lesser = ask_for_blockers(server, source);
    reply = co_await std::move(lesser);
  }
  std::vector<LockWait> waits;
  for (int row = 0; row < reply.rows(); ++row) {
    const std::string start = reply.text(0, row);
    const std::string waiter = party_by(start, reply.text(1, row), reply.text(2, row));
    const bool is_prepared = reply.text(3, row) == "0";
    if ((is_prepared || source == Source::holders) && !conflict(reply.text(6, row), reply.text(7, row)))
      continue;
    if (is_prepared) {
      waits.push_back({waiter, reply.text(5, row), true, reply.text(8, row) == "t", start});
    } else {
      waits.push_back({waiter, party_by(start, reply.text(3, row), reply.text(4, row)), false, false, start});
    }
  }
  co_return waits;
}

/// One that is still unanswered keeps its place in the pooler's queue. An old answer is of no use.
LockWatch::Question LockWatch::ask() {
  const std::lock_guard lock{mutex_};
  if (question_ && question_->done().is_set()) {
    try {
      note_answer(question_->result());
    } catch (...) {
      // It has run out of time, and the wait goes on.
    }
    question_.reset();
  }
  if (!question_) question_ = server_.errands().start(lock_waits(server_));
  unanswered_since_ = std::min(unanswered_since_, Deadline::clock::now());
  return *question_;
}

/// Needs the mutex.
void LockWatch::note_answer(const std::vector<LockWait>& locks) {
  unanswered_since_ = no_deadline;
  saw_stale_holder_ = std::ranges::any_of(locks, &LockWait::is_stale);
}

bool LockWatch::has_starved() {
  const std::lock_guard lock{mutex_};
  const Duration usual = std::max(std::min<Duration>(server_.options().pool_wait, std::chrono::hours{1}) * 2,
                                  patience_for_a_branch);
  const Duration patience = saw_stale_holder_        ? patience_behind_a_branch
                            : has_unfinished_branch_ ? patience_for_a_branch
                                                     : usual;
  return unanswered_since_ < Deadline::clock::now() - patience;
}

Waits LockWatch::make_room(Duration patience) {
  sql::Pool::Use use = server_.pool().use(Deadline::clock::now() - patience);
  if (use.may_wait_for_locks.empty()) return std::move(use.waits);
  server_.log().warn("resource " + quote(server_.name()) + ": the pooler at " + server_.address() +
                     " has had no free session for a while, and a prepared branch may be waiting for one. The"
                     " transactions that may wait for its locks are rolled back"
                     "\nhint: make the pooler's pool larger than the pools of all processes together");
  const std::string pooler = "the pooler of " + server_.name();
  for (const std::string& transaction : use.may_wait_for_locks)
    use.waits.blocked.push_back({transaction, {pooler}});
  use.waits.blocked.push_back({pooler, std::move(use.may_wait_for_locks)});
  return std::move(use.waits);
}

Task<Waits> LockWatch::look(Duration patience) {
  sql::Pool::Use use = server_.pool().use(Deadline::clock::now() - patience);
  Waits& waits = use.waits;
  if (!use.waits_for_the_server) {
    const std::lock_guard lock{mutex_};
    unanswered_since_ = no_deadline;
    co_return std::move(waits);
  }

  const Question question = ask();
  while (!question.done().is_set()) {
    co_await wait({.event = &question.done(), .deadline = after(patience)});
    if (!question.done().is_set() && server_.is_pooled() && has_starved()) co_return make_room(patience);
  }
  for (const LockWait& lock : question.result()) {
    const std::optional<Xid> xid = lock.is_prepared ? parse_xid(lock.holder) : std::nullopt;
    // The server does not know that a prepared branch waits for the other branches of its transaction.
    waits.blocked.push_back(
        {lock.waiter, {xid ? to_string(xid->transaction) : lock.holder}, false, xid ? "" : lock.server});
  }
  co_return std::move(waits);
}

}  // namespace troth::postgres
