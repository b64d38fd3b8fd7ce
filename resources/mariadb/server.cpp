#include "resources/mariadb/server.hpp"

#include "base/url_text.hpp"
#include "resources/mariadb/catalog.hpp"
#include "resources/mariadb/detaching.hpp"
#include "resources/mariadb/dial.hpp"
#include "resources/mariadb/durable.hpp"
#include "resources/mariadb/flavour.hpp"
#include "resources/mariadb/log_sync.hpp"

#include <set>

namespace troth::mariadb {
namespace {

using sql::poll_interval;
using sql::session_patience;

/// For a user without PROCESS, in case the branch is not one that detached at once: an earlier release, or a
/// user with PROCESS, may have prepared it.
constexpr Duration detaching_time{250};

std::string read_only_question() { return std::string{"SELECT "} + read_only_mode + " LIMIT 1"; }

bool lists(const Scan& scan, const Xid& xid) {
  return std::ranges::count(scan.prepared, to_string(xid), &PreparedBranch::id) > 0;
}

Task<Server::Answer> ask_on(Connection& connection, std::string sql, std::array<unsigned, 2> expected,
                            Limits limits) {
  Reply reply = co_await connection.script(std::move(sql), limits);
  if (!reply.ok() && std::ranges::count(expected, reply.error) == 0) std::rethrow_exception(error_of(reply));
  co_return Server::Answer{std::move(reply), connection.identity()};
}

}  // namespace

Server::Server(const ResourceContext& context, Url url, const PoolOptions& options)
    : sql::Server(context, url.address(), options), url_(std::move(url)) {}

std::string Server::presence_lock(RunId run) const {
  return "'" + sql::tag_of(run) + ":alive:" + sql::presence_name(name()) + "'";
}

Task<std::unique_ptr<sql::Connection>> Server::connect(sql::Purpose purpose, Limits limits) {
  const RunId own = run();
  std::unique_ptr<Connection> connection = co_await Connection::open(url_, own, options(), purpose, limits);
  {
    const std::lock_guard lock{mutex_};
    traits_ = connection->traits();
  }
  // What such a server says of its branches is no proof.
  if (connection->traits().is_being_salvaged && purpose != sql::Purpose::transactions)
    throw cannot_connect(url_, salvage().finding + "\nhint: " + salvage().fix);
  if (purpose != sql::Purpose::presence) co_return connection;

  // The session before it may still be ending.
  std::string sql = "SELECT GET_LOCK(" + presence_lock(own) + ", 1)";
  limits.deadline = std::min(limits.deadline, after(sql::longest_own_reply));
  const Reply reply = co_await connection->script(std::move(sql), limits);
  if (!reply.ok()) std::rethrow_exception(error_of(reply));
  if (reply.text() != "1") throw ResourceError{"an earlier session on " + address() + " has not ended"};
  co_return connection;
}

Traits Server::traits() {
  const std::lock_guard lock{mutex_};
  return traits_;
}

bool Server::is_exposed() {
  const bool is_local = url_.option("socket") != nullptr || detail::is_loopback(url_.host);
  const bool verifies =
      url_.tls >= Tls::verify_ca ||
      (url_.tls == Tls::clients_default && traits().is_encrypted && url_.option("ssl_cert") == nullptr);
  return !is_local && !verifies;
}

Task<Server::Answer> Server::ask(std::string sql, unsigned expected, unsigned also_expected) {
  return consult<Answer, Connection>(
      [sql = std::move(sql), codes = std::array{expected, also_expected}](
          Connection& connection, Limits limits) { return ask_on(connection, sql, codes, limits); });
}

Task<bool> Server::may_have(std::string search, RecentAnswer& known) {
  const Deadline asked_at = Deadline::clock::now();
  const Answer answer = co_await ask(std::move(search));
  const Sighting sighting = sighting_in(answer);
  if (sighting != Sighting::hidden) known.keep(sighting == Sighting::found, asked_at);
  co_return sighting != Sighting::none;
}

Task<bool> Server::has_tables_unfit_for_batches(bool is_mysql) {
  constexpr Duration max_age{10'000};
  if (lasting_openings_.within(std::chrono::hours{1}).has_value()) co_return true;
  if (const std::optional<bool> recent = has_unfit_tables_.within(max_age)) co_return *recent;
  std::string search = search_for::any_full_text_index(is_mysql);
  const Answer index = co_await ask(std::move(search), code::no_privilege);
  if (index.ok() && !index.result.empty()) {
    has_unfit_tables_.keep(true, Deadline::clock::now());
    co_return true;
  }
  search = search_for::a_table_unfit_for_batches();
  co_return co_await may_have(std::move(search), has_unfit_tables_);
}

Task<bool> Server::may_drop_a_detached_branch(bool copies_online, Duration max_age) {
  if (copies_online) co_return true;
  if (const std::optional<bool> recent = has_partitions_.within(max_age)) co_return *recent;
  std::string search = search_for::a_partitioned_table();
  try {
    co_return co_await may_have(std::move(search), has_partitions_);
  } catch (const ResourceError&) {
    // With very many tables, it takes too long.
    has_partitions_.keep(true, Deadline::clock::now());
  }
  co_return true;
}

/// A session is found by a user lock, and the key is its name. A number would be another's after a restart.
Task<sql::Fate> Server::end_session(sql::Session session) {
  const Answer holder = co_await ask("SELECT IS_USED_LOCK(" + session.key + ")");
  if (holder.text().empty()) co_return sql::Fate::gone;
  const Answer kill = co_await ask("KILL CONNECTION IS_USED_LOCK(" + session.key + ")", code::no_such_session,
                                   code::may_not_kill);
  co_return kill.error == code::may_not_kill ? sql::Fate::out_of_reach : sql::Fate::ending;
}

Task<sql::Signs> Server::signs_of(RunId run) {
  const std::string lock = presence_lock(run);
  const Answer holder = co_await ask("SELECT IS_USED_LOCK(" + lock + ")");
  sql::Signs signs;
  if (holder.text().empty()) co_return signs;
  signs.names.push_back(holder.text());
  signs.presence = {lock, "session " + holder.text()};
  co_return signs;
}

Task<Server::RunSessions> Server::sessions_of(std::vector<RunId> runs) {
  std::string names;
  for (const RunId run : runs)
    names += (names.empty() ? "SELECT '" : " UNION SELECT '") + to_string(run) + "' AS run";
  const Answer answer =
      co_await ask("SELECT run, id FROM information_schema.processlist, (" + names +
                   ") AS runs WHERE IS_USED_LOCK(CONCAT('troth:', run, ':', id)) IS NOT NULL");
  RunSessions sessions;
  for (std::size_t row = 0; row < answer.result.size(); ++row) {
    const RunId run = parse_run_id(answer.text(0, row)).value();
    const std::string id = answer.text(1, row);
    sessions.emplace_back(run, sql::Session{"'" + sql::tag_of(run) + ":" + id + "'", "session " + id});
  }
  co_return sessions;
}

Task<Server::Listing> Server::recover() {
  const Answer answer = co_await ask("XA RECOVER", code::branch_error);
  if (!answer.ok() && !answer.identity.is_mysql) std::rethrow_exception(error_of(answer));
  if (!answer.ok())
    throw MariaDbError{std::string{may_not_list} + "\nhint: " + grant_to_list, answer.error, answer.sqlstate};
  Scan scan{.server = answer.identity.server};
  for (const SqlRow& row : answer.result) scan.prepared.push_back({row["data"].as<std::string>()});
  co_return Listing{std::move(scan), answer.identity};
}

Task<Scan> Server::recover_for_a_scan() {
  Listing listing = co_await recover();
  const std::lock_guard lock{mutex_};
  scanned_ = std::move(listing.identity);
  co_return std::move(listing.scan);
}

Task<> Server::make_durable() {
  const std::lock_guard lock{mutex_};
  return confirm_endings(*this, scanned_.process);
}

/// A replica has a copy of each branch that is prepared on its primary. To finish that would stop the
/// replication.
Task<bool> Server::is_standby_with_no_branch() {
  const Answer mode = co_await ask(read_only_question());
  if (mode.text() != "1") co_return false;
  const Scan scan = co_await recover_for_a_scan();
  co_return std::ranges::none_of(scan.prepared, [&](const PreparedBranch& branch) {
    const std::optional<Xid> xid = parse_xid(branch.id);
    return xid && xid->branch == Xid::branch_for(name());
  });
}

Task<Scan> Server::list_prepared(const ScanRequest& request) {
  Scan scan = co_await recover_for_a_scan();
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
  others.erase(run());
  if (others.empty()) co_return scan;

  std::vector<RunId> wanted{others.begin(), others.end()};
  const RunSessions sessions = co_await sessions_of(std::move(wanted));
  for (const auto& session : sessions) {
    if (std::ranges::count(scan.connected_runs, session.first) == 0)
      scan.connected_runs.push_back(session.first);
  }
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
  const auto still_held = [&] {
    return ResourceError{"a session on " + address() + " still holds the branch" +
                         "\nhint: end it on the server, or wait for it to end"};
  };
  std::unique_lock lock{mutex_};
  const auto known = detached_since_.find(to_string(xid));
  Deadline since = known == detached_since_.end() ? no_deadline : known->second;
  lock.unlock();
  if (since == no_deadline) {
    sql::Session holder{lock_of(xid), ""};
    const bool is_gone = co_await end_and_outwait(std::move(holder));
    if (!is_gone) throw still_held();
    since = Deadline::clock::now();
  }
  if (traits().detaches_at_prepare) co_return;

  for (const Deadline deadline = after(session_patience);;) {
    const std::optional<bool> detached = co_await all_have_detached(*this);
    if (!detached) co_await wait({.deadline = since + detaching_time});
    if (detached.value_or(true)) co_return;
    if (Deadline::clock::now() > deadline) throw still_held();
    co_await sleep_for(poll_interval);
  }
}

/// A replica has a copy of each prepared branch, and finishes that even if it is read-only. Its replication
/// then stops, and the primary's branch is as it was.
Task<Server::Answer> Server::finish_on(Connection& connection, Xid xid, Ending ending, std::string preparer,
                                       Limits limits) {
  if (preparer.empty()) {
    const Answer mode = co_await ask_on(connection, read_only_question(), {}, limits);
    if (mode.text() == "1") {
      // As a hint, `troth status` would leave it out.
      throw ResourceError{address() +
                          " is read-only, so it may be a replica that has only a copy of the branch. "
                          "To finish it, point the url at the primary, or turn read_only off if this is it"};
    }
    const std::lock_guard lock{mutex_};
    preparer = scanned_.server;
  }
  if (!preparer.empty() && connection.identity().server != preparer) throw not_the_preparer();
  Reply reply = co_await connection.script(finishing_statement(xid, ending), limits);
  if (reply.ok() || reply.error == code::no_such_branch ||
      (reply.error == code::branch_rolled_back && !connection.is_mysql()))
    co_return Answer{std::move(reply), connection.identity()};

  // On MySQL, a rollback that failed halfway can leave the branch on this session and off the list. The
  // session's next statement would commit it, and its end puts it back. To repeat the rollback there would
  // lose the branch altogether if that failed too.
  if (reply.error == code::mysql_hook_failed && ending == Ending::rolled_back) {
    log().warn("the rollback of branch " + to_string(xid) + " was interrupted on " + address() +
               ", and the next one may not reach its replicas\nhint: run " +
               finishing_statement(xid, ending) + " on each replica that still lists it");
  }
  connection.spoil();
  orphans().adopt(connection.session(), xid);
  if (reply.error != code::branch_rolled_back) std::rethrow_exception(error_of(reply));
  co_return Answer{std::move(reply), connection.identity()};
}

Task<Ending> Server::finish_prepared(const Xid& xid, Ending ending, const std::string& preparer) {
  const std::function<Task<Answer>(Connection&, Limits)> attempt =
      [this, xid, ending, preparer](Connection& connection, Limits limits) {
        return finish_on(connection, xid, ending, preparer, limits);
      };
  for (const Deadline deadline = after(session_patience);;) {
    co_await wait_until_detached(xid);
    const Answer answer = co_await consult(attempt);
    if (const auto ended = ending_in(answer, 0, ending, answer.identity.is_mysql)) co_return *ended;
    // That there is no such branch is also the answer while another session has it.
    co_await orphans().end_those_of(xid);
    const Listing now = co_await recover();
    if (!lists(now.scan, xid)) {
      co_await confirm_endings(*this, now.identity.process);
      co_return Ending::unknown;
    }
    if (Deadline::clock::now() > deadline) {
      throw ResourceError{"another session on " + address() + " still holds the branch" +
                          "\nhint: end it on the server, or wait for it to end"};
    }
    co_await sleep_for(poll_interval);
  }
}

Task<Ending> Server::inquire(const Participant& participant) {
  const bool has_a_position = !participant.receipt.empty();
  std::string question = has_a_position ? "SELECT " + log_position() + " LIMIT 1" : "DO 0";
  const Answer answer = co_await ask(std::move(question));
  if (answer.identity.server != participant.server) throw not_the_preparer();
  if (has_a_position && std::stoull(answer.text()) < std::stoull(participant.receipt)) {
    throw ResourceError{address() + " has an older or an empty data folder, which lacks the branch" +
                        "\nhint: start it on the right one. If it was restored, check the data, and then use "
                        "`troth forget`"};
  }
  co_return Ending::unknown;
}

Task<Waits> Server::waits(Duration patience) {
  sql::Pool::Use use = pool().use(Deadline::clock::now() - patience);
  if (!use.waits_for_the_server) co_return std::move(use.waits);

  const Answer locks = co_await ask(lock_waits(), code::no_privilege, code::table_denied);
  for (std::size_t row = 0; row < locks.result.size(); ++row) {
    Blocked& blocked = use.waits.blocked.emplace_back();
    blocked.waiter = locks.identity.party_of(locks.text(0, row));
    blocked.holders.push_back(locks.identity.party_of(locks.text(1, row)));
    blocked.judge = locks.identity.process;
  }
  co_return std::move(use.waits);
}

}  // namespace troth::mariadb
