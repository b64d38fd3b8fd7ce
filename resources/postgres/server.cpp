#include "resources/postgres/server.hpp"

#include "resources/postgres/locks.hpp"

#include <algorithm>
#include <map>
#include <set>

namespace troth::postgres {
namespace {

using resources::longest_own_reply;
using resources::poll_interval;
using resources::session_patience;

constexpr std::size_t longest_label = 63;

constexpr std::string_view no_such_object = "42704";
constexpr std::string_view wrong_state = "55000";
constexpr std::string_view out_of_slots = "53200";
constexpr std::string_view no_privilege = "42501";
constexpr std::string_view in_the_future = "22023";

class FailedOver : public ResourceError {
 public:
  using ResourceError::ResourceError;
};

std::vector<std::string_view> either(std::string_view one, std::string_view other = {}) {
  return {one, other};
}

void add_once(std::vector<RunId>& runs, RunId run) {
  if (std::ranges::count(runs, run) == 0) runs.push_back(run);
}

/// The columns of an Identity, and then what became of the transaction.
Statement status_of(const std::optional<std::string>& transaction_id) {
  return Statement{std::string{"SELECT "} + identity_columns + ", pg_catalog.pg_xact_status($1::xid8)",
                   transaction_id};
}

}  // namespace

std::string receipt_for(const std::string& transaction_id, const Identity& identity) {
  // A synchronous standby has the prepare before Troth decides, so there the id holds on any later timeline.
  return transaction_id.empty() || identity.has_synchronous_standby ? transaction_id
                                                                    : transaction_id + "@" + identity.history;
}

Statement finishing_statement(const Xid& xid, Ending ending) {
  // These take no parameter. An Xid's text has no character that needs quoting.
  return Statement{(ending == Ending::committed ? "COMMIT PREPARED '" : "ROLLBACK PREPARED '") +
                   to_string(xid) + "'"};
}

Server::Server(const ResourceContext& context, const std::string& url, const PoolOptions& options)
    : name_(context.name),
      run_(context.run),
      url_("the url of resource " + quote(name_) + " ", url),
      options_(resources::checked(name_, options)),
      pool_(context, options.pool, options.pool_wait,
            [this](const Event* interrupt) { return connect(interrupt); }),
      own_pool_({name_, run_, context.log}, own_connections, longest_own_reply,
                [this](const Event* interrupt) { return connect(interrupt); }) {}

std::string Server::label_of(RunId run) const {
  const auto given = url_.settings().find("application_name");
  std::string label = given == url_.settings().end() ? "" : given->second;
  std::erase_if(label, [](char c) { return c < ' ' || c > '~'; });
  const std::string tag = tag_of(run);
  return label.empty() ? tag : label.substr(0, longest_label - tag.size() - 1) + " " + tag;
}

Task<std::unique_ptr<Connection>> Server::connect(const Event* interrupt) {
  const Limits limits{no_deadline, interrupt};
  std::unique_ptr<Connection> connection = co_await Connection::open(url_, label_of(run_()), limits);
  // Behind a pooler, the next transaction gets a session that has not prepared them.
  if (!connection->identity().is_pooled) connection->cache().set_capacity(options_.statement_cache);
  co_return connection;
}

std::string Server::slots_hint() const {
  return "set max_prepared_transactions on " + url_.address() + " to at least the pool size (" +
         std::to_string(options_.pool) + ") of each process that uses it, and restart the server";
}

std::string Server::prepare_hint(const Reply& reply) const {
  const char* advice = PQresultErrorField(reply.get(), PG_DIAG_MESSAGE_HINT);
  const bool is_about_slots =
      (reply.sqlstate() == wrong_state || reply.sqlstate() == out_of_slots) && advice != nullptr &&
      std::string_view{advice}.find("max_prepared_transactions") != std::string_view::npos;
  if (is_about_slots) return slots_hint();
  return reply.sqlstate() == "0A000" ? "do that in a transaction that writes to this resource alone" : "";
}

Task<Server::Answer> Server::consult(Statement statement, std::vector<std::string_view> expected) {
  const std::unique_ptr<Pool::Lease> lease = co_await own_pool_.lease(nullptr);
  for (;;) {
    Connection& connection = lease->connection();
    const Limits limits{after(std::min(options_.reply_timeout, longest_own_reply))};
    Reply reply = co_await connection.ask(statement, limits);
    if (reply.ok() || (reply.refused() && std::ranges::count(expected, reply.sqlstate()) > 0)) {
      co_return Answer{std::move(reply), connection.skipped_standby(), connection.identity().history};
    }
    // Everything that is asked here can be asked twice.
    if (reply.refused() || !lease->was_idle() || Deadline::clock::now() > limits.deadline) {
      std::rethrow_exception(connection.error_of(reply, statement.sql));
    }
    co_await lease->replace(nullptr);
  }
}

Task<Reply> Server::ask(Statement statement, std::vector<std::string_view> expected) {
  Answer answer = co_await consult(std::move(statement), std::move(expected));
  co_return std::move(answer.reply);
}

Task<> Server::look_at_sessions(const ScanRequest& request, Scan& scan) {
  const Statement list{
      "SELECT right(application_name, 16), pid, coalesce(state LIKE 'idle%', true), application_name"
      " FROM pg_catalog.pg_stat_activity"
      " WHERE datname = pg_catalog.current_database() AND application_name ~ 'troth:[0-9a-f]{16}$'"};
  for (const Deadline deadline = after(session_patience);;) {
    const Reply sessions = co_await ask(list);
    scan.lingering_runs.clear();
    scan.connected_runs.clear();
    for (int row = 0; row < sessions.rows(); ++row) {
      const RunId run = parse_run_id(sessions.text(0, row)).value();
      // A backend that is busy has not looked whether its client is still there.
      if (sessions.text(2, row) == "t") add_once(scan.connected_runs, run);
      if (std::ranges::count(request.dead_runs, run) == 0) continue;
      add_once(scan.lingering_runs, run);
      if (!request.end_sessions) continue;
      Statement end{
          "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity"
          " WHERE pid = $1 AND application_name = $2",
          sessions.text(1, row), sessions.text(3, row)};
      co_await ask(std::move(end), either(no_privilege));
    }
    if (scan.lingering_runs.empty() || Deadline::clock::now() > deadline) co_return;
    co_await sleep_for(poll_interval);
  }
}

Task<Scan> Server::scan(const ScanRequest& request) {
  own_pool_.trim(1);
  Scan scan;
  // A PREPARE can outlive its client. Only when that session is gone is the list below complete.
  co_await look_at_sessions(request, scan);

  // One statement, so that the identity is that of the server which gave the list.
  Statement list{std::string{"SELECT server.*, pg_catalog.current_setting('max_prepared_transactions'), gid,"
                             " (extract(epoch FROM prepared) * 1000)::bigint FROM (SELECT "} +
                 identity_columns +
                 " OFFSET 0) AS server LEFT JOIN pg_catalog.pg_prepared_xacts ON database = "
                 "pg_catalog.current_database()"};
  const Reply reply = co_await ask(std::move(list));
  scan.server = reply.text(0);
  scan.history = reply.text(1);
  if (const std::size_t slots = std::stoul(reply.text(3)); slots < options_.pool) {
    scan.warnings.push_back(
        (slots == 0 ? "prepared transactions are disabled on " + url_.address()
                    : url_.address() + " allows only " + reply.text(3) + " prepared transactions") +
        "\nhint: " + slots_hint());
  }
  for (int row = 0; row < reply.rows(); ++row) {
    if (reply.text(5, row).empty()) continue;
    const std::chrono::system_clock::time_point since{Duration{std::stoll(reply.text(5, row))}};
    scan.prepared.push_back({reply.text(4, row), since});
  }
  // A busy application always has young ones, and its recovery does not need the count.
  const auto a_while_ago = std::chrono::system_clock::now() - session_patience;
  const auto counts = [&](const PreparedBranch& branch) {
    return !request.end_sessions || branch.since < a_while_ago;
  };
  if (std::ranges::none_of(scan.prepared, counts)) co_return scan;

  std::map<std::string, std::set<std::string>> waiters;
  const std::vector<LockWait> waits = co_await lock_waits(*this);
  for (const LockWait& wait : waits) {
    if (wait.is_prepared) waiters[wait.holder].insert(wait.waiter);
  }
  for (PreparedBranch& branch : scan.prepared) branch.blocked_sessions = waiters[branch.id].size();
  co_return scan;
}

Task<Ending> Server::finish(const Xid& xid, Ending ending) {
  const Statement statement = finishing_statement(xid, ending);
  for (const Deadline deadline = after(session_patience);;) {
    // "Busy" means that another session is finishing it, or has not quite finished preparing it.
    const bool patient = Deadline::clock::now() < deadline;
    std::vector<std::string_view> expected = either(no_such_object, no_privilege);
    if (patient) expected.push_back(wrong_state);
    Answer answer = co_await consult(statement, std::move(expected));
    if (answer.reply.sqlstate() == no_privilege) answer = co_await finish_as_owner(xid, ending);
    if (answer.skipped_standby) co_await make_durable(answer.history);
    if (answer.reply.ok()) co_return ending;
    if (answer.reply.sqlstate() == no_such_object) co_return Ending::unknown;
    co_await sleep_for(poll_interval);
  }
}

/// A branch belongs to the role that was current when it prepared, which SET ROLE may have changed.
Task<Server::Answer> Server::finish_as_owner(const Xid& xid, Ending ending) {
  const std::unique_ptr<Pool::Lease> lease = co_await own_pool_.lease(nullptr);
  Connection& connection = lease->connection();
  std::vector<Request> batch;
  batch.emplace_back(Statement{
      "SELECT pg_catalog.set_config('role', owner, false) FROM pg_catalog.pg_prepared_xacts WHERE gid = $1",
      to_string(xid)});
  batch.emplace_back(finishing_statement(xid, ending), true);
  batch.emplace_back("RESET ROLE", true);
  std::vector<Reply> replies = co_await connection.exchange(batch, reply_limits());
  if (!replies[2].ok()) connection.spoil();
  if (!replies[1].ok() && replies[1].sqlstate() != no_such_object) {
    std::rethrow_exception(
        connection.error_of(replies[1], "", "connect as the role that prepared it, or a member of that"));
  }
  co_return Answer{std::move(replies[1]), connection.skipped_standby(), connection.identity().history};
}

Task<Ending> Server::inquire(const Participant& participant) {
  const std::string& receipt = participant.receipt;
  const std::size_t at = receipt.find('@');
  const std::optional<std::string> id = receipt.empty() ? std::nullopt : std::optional{receipt.substr(0, at)};
  Statement question = status_of(id);
  const Reply reply = co_await ask(std::move(question), either(in_the_future));
  std::string server = reply.text(0);
  if (!reply.ok()) {
    Statement identity{std::string{"SELECT "} + identity_columns};
    server = (co_await ask(std::move(identity))).text(0);
  }
  if (server != participant.server) {
    throw ResourceError{url_.address() +
                        " is not the server that prepared the branch\nhint: point the url of resource " +
                        quote(name_) + " at that server again"};
  }
  // A server that has not reached the id was restored to before the branch, and has lost its work.
  const std::string status = reply.ok() ? reply.text(3) : "aborted";
  if (status != "aborted" && at != std::string::npos && receipt.substr(at + 1) != reply.text(1)) {
    throw ResourceError{url_.address() + " was restored or failed over since, and may have lost the branch" +
                        "\nhint: check the data, and then use `troth forget`"};
  }
  if (const std::lock_guard lock{mutex_}; reply.ok()) inquired_histories_.insert(reply.text(1));
  if (status == "in progress") throw ResourceError{"the branch has not ended yet on " + url_.address()};
  co_return status == "aborted" ? Ending::rolled_back
  : status == "committed"       ? Ending::committed
                                : Ending::unknown;
}

Task<> Server::make_durable() {
  std::unique_lock lock{mutex_};
  const std::set<std::string> histories = inquired_histories_;
  lock.unlock();
  for (const std::string& history : histories) {
    try {
      co_await make_durable(history);
    } catch (const FailedOver&) {
      const std::lock_guard again{mutex_};
      inquired_histories_.erase(history);
      throw;
    }
  }
}

Task<> Server::make_durable(std::string history) {
  // A commit is visible before the synchronous standby has it. A later write that waited proves that it
  // does. Only a write to the log waits, and a logical message is one that needs no table.
  Statement write{
      "SELECT pg_catalog.pg_logical_emit_message(true, 'troth', ''),"
      " pg_catalog.set_config('synchronous_commit', 'on', true)"
      " WHERE pg_catalog.current_setting('synchronous_standby_names') <> ''"};
  const Answer answer = co_await consult(std::move(write), either({}));
  if (answer.history != history)
    throw FailedOver{url_.address() + " failed over before its standby confirmed the commit"};
  if (answer.skipped_standby) {
    throw ResourceError{"the synchronous standby of " + url_.address() +
                        " has not confirmed the commit\nhint: start it"};
  }
}

Task<Waits> Server::waits(Duration patience) {
  const Deadline long_ago = Deadline::clock::now() - patience;
  bool has_waited_long = false;
  Waits waits = pool_.waits(long_ago, [&](const Connection& connection) {
    has_waited_long |= connection.waiting_since() <= long_ago;
    return connection.session();
  });
  if (!has_waited_long) co_return waits;

  const std::vector<LockWait> locks = co_await lock_waits(*this);
  for (const LockWait& lock : locks) {
    const std::optional<Xid> xid = lock.is_prepared ? parse_xid(lock.holder) : std::nullopt;
    // The server does not know that a prepared branch waits for the other branches of its transaction.
    waits.blocked.push_back(
        {lock.waiter, {xid ? to_string(xid->transaction) : lock.holder}, false, xid ? "" : lock.cluster});
  }
  co_return waits;
}

Task<Ending> Server::learn_fate(Identity before, std::string transaction_id) {
  const Statement question = status_of(transaction_id);
  // If the COMMIT never arrived, the session would wait for it until TCP gives up.
  const Statement end{
      "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity"
      " WHERE backend_xid = $1::xid8::xid AND state LIKE 'idle in transaction%'",
      transaction_id};
  for (const Deadline deadline = after(options_.reply_timeout); Deadline::clock::now() < deadline;) {
    const Reply reply = co_await ask(question, either(in_the_future));
    // After a crash, an id that never reached the disk is given out again, and speaks of other work.
    if (reply.text(0) != before.server || reply.text(1) != before.history ||
        reply.text(2) != before.incarnation) {
      throw ResourceError{url_.address() +
                          " has restarted or failed over since, so it cannot say how the commit ended"};
    }
    if (reply.text(3) == "aborted") co_return Ending::rolled_back;
    if (reply.text(3) == "committed") {
      co_await make_durable(before.history);
      co_return Ending::committed;
    }
    co_await ask(end, either(no_privilege));
    co_await sleep_for(poll_interval);
  }
  throw ResourceError{"the commit is still in progress on " + url_.address()};
}

}  // namespace troth::postgres
