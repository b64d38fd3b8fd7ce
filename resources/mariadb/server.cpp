#include "resources/mariadb/server.hpp"

#include "resources/open_xid.hpp"

#include <set>

namespace troth::mariadb {
namespace {

using resources::longest_own_reply;
using resources::poll_interval;
using resources::session_patience;

/// When a session ends, the server offers its prepared branch to others a moment before InnoDB lets go of it.
/// An XA COMMIT in between reports success, and commits nothing. No statement shows when that is over.
constexpr Duration detaching_time{250};

const char* const lock_waits = R"(
  SELECT waiter.trx_mysql_thread_id, holder.trx_mysql_thread_id
  FROM information_schema.innodb_lock_waits
  JOIN information_schema.innodb_trx AS waiter ON waiter.trx_id = requesting_trx_id AND waiter.trx_requested_lock_id = requested_lock_id
  JOIN information_schema.innodb_trx AS holder ON holder.trx_id = blocking_trx_id)";

std::string session_name(const std::string& server, const std::string& id) { return server + "/id " + id; }

bool lists(const Scan& scan, const Xid& xid) {
  return std::ranges::count(scan.prepared, to_string(xid), &PreparedBranch::id) > 0;
}

}  // namespace

std::string sql_of(const Xid& xid) {
  // These statements take no parameter. An Xid's text has no character that needs quoting.
  const resources::OpenXid parts{xid};
  return "'" + parts.global + "','" + parts.branch + "'," + std::to_string(resources::OpenXid::format);
}

std::string lock_of(const Xid& xid) { return "CONCAT('troth:', SHA1('" + to_string(xid) + "'))"; }

std::string finishing_statement(const Xid& xid, Ending ending) {
  return (ending == Ending::committed ? "XA COMMIT " : "XA ROLLBACK ") + sql_of(xid);
}

Server::Server(const ResourceContext& context, const std::string& url, const PoolOptions& options)
    : name_(context.name),
      run_(context.run),
      url_("the url of resource " + quote(name_) + " ", url),
      options_(resources::checked(name_, options)),
      pool_(context, options.pool, options.pool_wait,
            [this](const Event* interrupt) { return connect(interrupt); }),
      own_pool_({name_, run_, context.log}, resources::own_connections, longest_own_reply,
                [this](const Event* interrupt) { return connect(interrupt); }) {}

Task<std::unique_ptr<Connection>> Server::connect(const Event* interrupt) {
  return Connection::open(url_, run_(), options_.statement_cache, {no_deadline, interrupt});
}

Task<Server::Answer> Server::ask(std::string sql, unsigned expected, unsigned also_expected) {
  const std::unique_ptr<Pool::Lease> lease = co_await own_pool_.lease(nullptr);
  for (;;) {
    Connection& connection = lease->connection();
    const Limits limits{after(std::min(options_.reply_timeout, longest_own_reply))};
    Reply reply = co_await connection.script(sql, limits);
    if (reply.ok() || reply.error == expected || reply.error == also_expected)
      co_return Answer{std::move(reply), connection.server()};
    // All but a KILL can be asked twice. After a restart, that id is another session's.
    if (reply.refused() || !lease->was_idle() || Deadline::clock::now() > limits.deadline ||
        sql.starts_with("KILL"))
      std::rethrow_exception(error_of(reply));
    co_await lease->replace(nullptr);
  }
}

Task<> Server::end_holder_of(std::string lock) {
  for (const Deadline deadline = after(session_patience);;) {
    const Answer holder = co_await ask("SELECT IS_USED_LOCK(" + lock + ") LIMIT 1");
    if (holder.text().empty()) co_return;
    if (Deadline::clock::now() > deadline) {
      throw ResourceError{"session " + holder.text() + " on " + address() + " still holds the branch" +
                          "\nhint: end it on the server, or wait for it to end"};
    }
    co_await ask("KILL CONNECTION " + holder.text(), code::no_such_session, code::may_not_kill);
    co_await sleep_for(poll_interval);
  }
}

Task<std::vector<std::pair<RunId, std::string>>> Server::sessions_of(const std::vector<RunId>& runs) {
  std::vector<std::pair<RunId, std::string>> sessions;
  if (runs.empty()) co_return sessions;
  std::string names;
  for (const RunId run : runs)
    names += (names.empty() ? "SELECT '" : " UNION SELECT '") + to_string(run) + "' AS run";
  const Answer answer =
      co_await ask("SELECT run, id FROM information_schema.processlist, (" + names +
                   ") AS runs WHERE IS_USED_LOCK(CONCAT('troth:', run, ':', id)) IS NOT NULL");
  for (const SqlRow& row : answer.result)
    sessions.emplace_back(parse_run_id(row[0].as<std::string>()).value(), row[1].as<std::string>());
  co_return sessions;
}

/// Gives those that still have a session.
Task<std::vector<RunId>> Server::outwait_dead_runs(const ScanRequest& request) {
  for (const Deadline deadline = after(session_patience);;) {
    const auto sessions = co_await sessions_of(request.dead_runs);
    std::set<RunId> lingering;
    for (const auto& session : sessions) {
      lingering.insert(session.first);
      if (request.end_sessions)
        co_await ask("KILL CONNECTION " + session.second, code::no_such_session, code::may_not_kill);
    }
    if (lingering.empty() || Deadline::clock::now() > deadline)
      co_return std::vector<RunId>(lingering.begin(), lingering.end());
    co_await sleep_for(poll_interval);
  }
}

Task<Scan> Server::list_prepared() {
  const Answer answer = co_await ask("XA RECOVER");
  Scan scan{.server = answer.server};
  for (const SqlRow& row : answer.result) scan.prepared.push_back({row["data"].as<std::string>()});
  co_return scan;
}

Task<Scan> Server::scan(const ScanRequest& request) {
  own_pool_.trim(1);
  // An XA PREPARE can outlive its client. Only when that session is gone is the list complete.
  std::vector<RunId> lingering = co_await outwait_dead_runs(request);
  Scan scan = co_await list_prepared();

  std::set<RunId> others{request.other_runs.begin(), request.other_runs.end()};
  std::vector<Xid> orphans;
  for (const PreparedBranch& branch : scan.prepared) {
    const std::optional<Xid> xid = parse_xid(branch.id);
    if (!xid) continue;
    if (std::ranges::count(request.dead_runs, xid->transaction.run) == 0) {
      others.insert(xid->transaction.run);
    } else {
      orphans.push_back(*xid);
    }
  }
  co_await note_detached(orphans);
  others.erase(run_());
  const std::vector<RunId> wanted{others.begin(), others.end()};
  const auto sessions = co_await sessions_of(wanted);
  for (const auto& session : sessions) {
    if (std::ranges::count(scan.connected_runs, session.first) == 0)
      scan.connected_runs.push_back(session.first);
  }
  scan.lingering_runs = std::move(lingering);
  co_return scan;
}

/// So that all of them wait at once. A branch's lock can be seen with no privilege, and its session cannot.
Task<> Server::note_detached(const std::vector<Xid>& orphans) {
  std::unique_lock lock{mutex_};
  const std::map<std::string, Deadline> before = detached_since_;
  lock.unlock();
  std::map<std::string, Deadline> detached;
  for (const Xid& xid : orphans) {
    if (const auto known = before.find(to_string(xid)); known != before.end()) {
      detached.insert(*known);
      continue;
    }
    const Answer holder = co_await ask("SELECT IS_USED_LOCK(" + lock_of(xid) + ")");
    if (holder.result[0][0].is_null()) detached[to_string(xid)] = Deadline::clock::now();
  }
  lock.lock();
  detached_since_ = std::move(detached);
}

Task<> Server::wait_until_detached(const Xid& xid) {
  std::unique_lock lock{mutex_};
  const auto known = detached_since_.find(to_string(xid));
  Deadline since = known == detached_since_.end() ? no_deadline : known->second;
  lock.unlock();
  if (since == no_deadline) {
    co_await end_holder_of(lock_of(xid));
    since = Deadline::clock::now();
  }
  co_await wait({.deadline = since + detaching_time});
}

Task<Ending> Server::finish(const Xid& xid, Ending ending) {
  co_await wait_until_detached(xid);
  for (const Deadline deadline = after(session_patience);;) {
    // A branch that only read was rolled back when its session ended, which is the same as a commit.
    const Answer answer =
        co_await ask(finishing_statement(xid, ending), code::no_such_branch, code::branch_rolled_back);
    if (answer.error != code::no_such_branch) co_return ending;
    // That is also the answer while another session has the branch.
    const Scan now = co_await list_prepared();
    if (!lists(now, xid)) co_return Ending::unknown;
    if (Deadline::clock::now() > deadline) {
      throw ResourceError{"another session on " + address() + " still holds the branch" +
                          "\nhint: end it on the server, or wait for it to end"};
    }
    co_await wait_until_detached(xid);
    co_await sleep_for(poll_interval);
  }
}

Task<Ending> Server::inquire(const Participant& participant) {
  const Answer answer = co_await ask("DO 0");
  if (answer.server == participant.server) co_return Ending::unknown;
  throw ResourceError{address() +
                      " is not the server that prepared the branch\nhint: point the url of resource " +
                      quote(name_) + " at that server again"};
}

Task<Waits> Server::waits(Duration patience) {
  const Deadline long_ago = Deadline::clock::now() - patience;
  bool has_waited_long = false;
  Waits waits = pool_.waits(long_ago, [&](const Connection& connection) {
    has_waited_long |= connection.waiting_since() <= long_ago;
    return session_name(connection.server(), connection.id());
  });
  if (!has_waited_long) co_return waits;

  const Answer locks = co_await ask(lock_waits, code::no_privilege);
  for (std::size_t row = 0; row < locks.result.size(); ++row) {
    Blocked& blocked = waits.blocked.emplace_back();
    blocked.waiter = session_name(locks.server, locks.text(0, row));
    blocked.holders.push_back(session_name(locks.server, locks.text(1, row)));
    blocked.judge = locks.server;
  }
  co_return waits;
}

}  // namespace troth::mariadb
