#include "resources/mariadb/exchange.hpp"

#include "resources/mariadb/durable.hpp"
#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

using Kind = Request::Kind;
using sql::Doom;

/// Adds to the reply what is wrong with it, and which statement that was.
void judge_deferred(Reply& reply, const std::string& sql, std::optional<std::size_t> rows) {
  if (reply.ok() && rows && reply.result.affected_rows() != *rows) {
    reply.flaw = sql::unexpected_rows(sql, std::to_string(reply.result.affected_rows()), *rows);
    reply.has_wrong_count = true;
  } else if (reply.flaw) {
    reply.flaw = std::make_exception_ptr(
        IllegalState{"in the deferred statement " + quote(sql) + ", " + describe(reply.flaw)});
  } else if (reply.refused()) {
    reply.message += "\nit was the deferred statement " + quote(sql);
  }
}

}  // namespace

void Exchange::defer(Statement statement, const Reading& reading, std::optional<std::size_t> rows) {
  names_insert_id_ |= reading.names_insert_id;
  agenda_.defer(std::move(statement), rows);
}

Request Exchange::opening() {
  const BranchContext& context = tenure_.context();
  std::string modes = context.read_only ? "READ ONLY" : "";
  if (context.isolation != Isolation::server_default)
    modes.append(modes.empty() ? "" : ", ").append("ISOLATION LEVEL ").append(sql::sql_of(context.isolation));

  const bool commits_each = connection().commits_each_statement();
  std::string sql;
  if (context.autocommit) {
    sql = commits_each ? "DO 0;" : "SET autocommit = 1;";
    if (!modes.empty()) sql += "SET SESSION TRANSACTION " + modes + ";";
    if (!modes.empty()) tenure_.note_changed_session();
  } else {
    if (commits_each && uses_xa()) sql = "SET autocommit = 0;";
    if (!modes.empty()) sql += "SET TRANSACTION " + modes + ";";
    sql += uses_xa() ? "XA START " + sql_of(context.xid) + ";" : "START TRANSACTION;";
  }
  if (connection().has_insert_id()) sql += evaluating("LAST_INSERT_ID(0)") + ";";
  connection().set_has_insert_id(false);
  return {commits_each ? Kind::risky_opening : Kind::boundary, Statement{std::move(sql)}};
}

void Exchange::expect(const Reading& reading) {
  if (reading.changes_session) connection().note_change();
  if (reading.outlasts_a_reset) connection().spoil();
  if (reading.forbids_writes) connection().set_only_reads(true);
  if (reading.has_own_zone) connection().forget_zone();
  if (reading.names_insert_id) connection().set_has_insert_id(true);
}

Task<Exchange::Result> Exchange::send(Request request, Reading reading, Author author) {
  std::vector<Pending> batch = agenda_.take_all();
  batch.push_back({std::move(request)});
  return travel(std::move(batch), std::move(reading), author);
}

Task<Exchange::Result> Exchange::catch_up(Author author) { return travel(agenda_.take_all(), {}, author); }

Task<Exchange::Result> Exchange::send_deferred() { return travel(agenda_.take_deferred(), {}, Author::user); }

Task<std::vector<Exchange::Result>> Exchange::send_shares(Duration patience) {
  return carry(agenda_.take_deferred(), {}, Author::user, patience);
}

/// The old session may have begun this very XID, so it must be gone first.
Task<> Exchange::replace_connection() {
  const sql::Orphans::Handle orphan = co_await tenure_.release();
  tenure_.server().pool().trim(0);
  try {
    co_await tenure_.take_connection();
    co_await tenure_.server().orphans().outwait(orphan);
  } catch (...) {
    tenure_.fail(std::current_exception(), Doom::for_good);
  }
}

Task<Exchange::Result> Exchange::travel(std::vector<Pending> batch, Reading reading, Author author) {
  std::vector<Result> results = co_await carry(std::move(batch), std::move(reading), author, std::nullopt);
  co_return results.empty() ? Result{} : std::move(results.back());
}

Task<std::vector<Exchange::Result>> Exchange::carry(std::vector<Pending> batch, Reading reading,
                                                    Author author, std::optional<Duration> for_a_statement) {
  const bool begins = !tenure_.has_begun();
  if (begins && author == Author::user) way_back_.clear();
  reading.names_insert_id |= std::exchange(names_insert_id_, false);
  std::vector<Request> requests;
  requests.reserve(batch.size() + 1);
  if (begins) requests.push_back(opening());
  if (author == Author::user && !way_back_.empty())
    requests.push_back({Kind::script, Statement{std::exchange(way_back_, "")}});
  const std::size_t first = requests.size();
  for (Pending& each : batch) requests.push_back(std::move(each.request));
  std::vector<Result> results;
  if (requests.empty()) co_return results;

  const Patience patience{tenure_.statement_limits(), tenure_.server().options().reply_timeout,
                          for_a_statement.value_or(Duration::zero())};
  expect(reading);
  std::vector<Reply> replies = co_await connection().send(requests, patience);
  // Not even the begin was answered, so the branch has nothing to lose.
  if (begins && !replies.front().ok() && connection().is_broken() && tenure_.lease().was_idle() &&
      !tenure_.context().aborted.is_set()) {
    co_await replace_connection();
    requests.front() = opening();
    expect(reading);
    replies = co_await connection().send(requests, patience);
  }
  if (!begins || replies.front().ok()) tenure_.note_begun();

  for (std::size_t i = 0; i < replies.size(); ++i) {
    Reply& reply = replies[i];
    if (!requests[i].is_the_users()) {
      if (reply.ok()) continue;
      connection().spoil();
      tenure_.fail(error_of(reply), Doom::for_good);
    }
    if (reply.ok() && connection().traits().may_skip_the_log)
      row_changes_.hear(requests[i].statement.sql, reply);
    const Pending& pending = batch[i - first];
    if (pending.is_deferred) judge_deferred(reply, requests[i].statement.sql, pending.rows);
    const bool is_last =
        i + 1 == requests.size() || (!reply.ok() && !(for_a_statement && reply.has_wrong_count));
    if (is_last || for_a_statement) results.push_back({std::move(reply), pending.is_deferred});
    if (is_last) co_return results;
  }
  results.push_back({std::move(replies.back())});
  co_return results;
}

}  // namespace troth::mariadb
