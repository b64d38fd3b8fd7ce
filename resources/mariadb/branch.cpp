#include "resources/mariadb/branch.hpp"

#include "resources/mariadb/detaching.hpp"
#include "resources/mariadb/durable.hpp"

namespace troth::mariadb {
namespace {

using sql::Doom;
using sql::savepoint_name;

/// It sets a flag that few transactions have, and so has all of them reported.
const char* const reporting_flags = "DO UUID()";

/// With unique_checks off, InnoDB loads an empty table with no undo log. At a later duplicate it undoes the
/// whole branch, with no error if that is ignored. The setting is only a hint, and a savepoint ends such a
/// load.
const char* const restoring_checks = "SET unique_checks = 1; SAVEPOINT troth_load";

const char* const lasting_tables = R"(
  SELECT 1 FROM information_schema.tables JOIN information_schema.engines USING (engine)
  WHERE table_type NOT IN ('VIEW', 'SYSTEM VIEW', 'TEMPORARY') AND transactions <> 'YES'
    AND table_schema NOT IN ('mysql', 'sys', 'performance_schema') LIMIT 1)";

std::exception_ptr lasting_write(const std::string& resource, bool is_certain = true) {
  return std::make_exception_ptr(IllegalState{
      std::string{"a statement "} + (is_certain ? "changed" : "may have changed") + " a table on resource " +
      quote(resource) + " whose engine, such as MyISAM, has no transactions. " +
      (is_certain ? "That" : "Any such") +
      " change stays, and all the rest rolls back"
      "\nhint: convert the table to InnoDB, or write to it in a not_supported scope"});
}

Task<> execute_into(Reply& reply, Connection& connection, const Statement& statement, const Event& cut,
                    const Event& done) {
  const std::unique_ptr<const Event, void (*)(const Event*)> at_the_end{
      &done, [](const Event* each) { each->set(); }};
  const Limits limits{no_deadline, &cut};
  reply = co_await connection.execute(statement, limits);
}

}  // namespace

std::string MariaDbBranch::opening() const {
  std::string modes = context().read_only ? "READ ONLY" : "";
  if (context().isolation != Isolation::server_default)
    modes.append(modes.empty() ? "" : ", ")
        .append("ISOLATION LEVEL ")
        .append(sql::sql_of(context().isolation));
  if (context().autocommit) return modes.empty() ? "DO 0;" : "SET SESSION TRANSACTION " + modes + ";";
  const std::string start = uses_xa() ? "XA START " + sql_of(context().xid) + ";" : "START TRANSACTION;";
  return modes.empty() ? start : "SET TRANSACTION " + modes + ";" + start;
}

Task<Reply> MariaDbBranch::require(std::string sql) {
  Reply reply = co_await script(std::move(sql));
  if (!reply.ok()) tenure_.fail(error_of(reply), Doom::for_good);
  co_return reply;
}

/// Sends what must precede a statement.
Task<> MariaDbBranch::catch_up(std::string also) {
  co_await tenure_.take_connection();
  std::string sql = tenure_.has_begun() ? std::move(also) : opening();
  if (sql.starts_with("SET SESSION")) tenure_.note_changed_session();
  const bool forgets_insert_id = !tenure_.has_begun() && connection().has_insert_id();
  if (forgets_insert_id) sql += "DO LAST_INSERT_ID(0);";
  for (std::size_t depth = sent_savepoints_ + 1; depth <= savepoints_; ++depth)
    sql += "SAVEPOINT " + savepoint_name(depth) + ";";
  if (sql.empty()) co_return;
  Reply reply = co_await script(sql);
  if (!tenure_.has_begun() && connection().is_broken() && tenure_.lease().was_idle() &&
      !context().aborted.is_set()) {
    // The old session may have begun this very XID, so it must be gone first.
    const sql::Orphans::Handle orphan = co_await tenure_.release();
    server_.pool().trim(0);
    co_await tenure_.take_connection();
    try {
      co_await server_.orphans().outwait(orphan);
    } catch (...) {
      tenure_.fail(std::current_exception(), Doom::until_a_savepoint);
    }
    if (sql.starts_with("SET SESSION")) tenure_.note_changed_session();
    reply = co_await script(sql);
  }
  if (!reply.ok()) {
    connection().spoil();
    tenure_.fail(error_of(reply), Doom::for_good);
  }
  if (forgets_insert_id) connection().set_has_insert_id(false);
  tenure_.note_begun();
  sent_savepoints_ = savepoints_;
}

Task<SqlResult> MariaDbBranch::exec(Statement statement) {
  const Reading reading = read_sql(statement.sql);
  if (failure() && (tenure_.has_failed_for_good() || !reading.returns_to_savepoint))
    std::rethrow_exception(failure());
  if (!reading.transaction_control.empty()) tenure_.refuse(reading.transaction_control);
  co_await catch_up(std::exchange(way_back_, ""));
  if (!reading.asks_about_the_last) co_await connection().learn_zone(statement, tenure_.reply_limits());
  if (reading.changes_session) connection().note_change();
  if (reading.forbids_writes) connection().set_only_reads(true);
  if (reading.has_own_zone) connection().forget_zone();
  if (reading.names_insert_id) connection().set_has_insert_id(true);
  has_temporary_table_ |= reading.names_a_temporary_table;
  wrote_ |= reading.hides_writes && !context().read_only;
  co_return co_await run(statement, reading);
}

Task<SqlResult> MariaDbBranch::exec_own(Statement statement, Database::Numbering numbering) {
  if (failure()) std::rethrow_exception(failure());
  if (!tenure_.has_begun()) way_back_.clear();
  co_await catch_up();
  if (way_back_.empty()) co_await step_aside(numbering);
  if (connection().has_changed()) {
    statement.sql.insert(
        0,
        "/*M! SET STATEMENT timestamp = 0, sql_mode = 'STRICT_ALL_TABLES', sql_safe_updates = 0,"
        " max_join_size = 18446744073709551615 FOR */ ");
  }
  const Reading plain;
  co_return co_await run(statement, plain);
}

/// Takes the role that the connection began with, and notes the way back for the user's next statement.
Task<> MariaDbBranch::step_aside(Database::Numbering numbering) {
  const auto taking = [](const std::string& role) {
    return "SET ROLE " + (role.empty() ? "NONE" : sql::quoted_name(role, '`')) + ";";
  };
  const bool draws = numbering == Database::Numbering::automatic;
  if (!connection().has_changed() && !(draws && connection().has_insert_id())) {
    if (draws) way_back_ = "DO LAST_INSERT_ID(0);";
    co_return;
  }
  const Reply now = co_await require("SELECT LAST_INSERT_ID(), CURRENT_ROLE() LIMIT 1");
  way_back_ = "DO LAST_INSERT_ID(" + std::to_string(now.result[0][0].as<std::uint64_t>()) + ");";
  if (now.text(1) == connection().first_role()) co_return;
  way_back_ += taking(now.text(1));
  co_await require(taking(connection().first_role()));
}

Task<SqlResult> MariaDbBranch::run(const Statement& statement, const Reading& reading) {
  Reply reply;
  try {
    Task<Reply> step = context().autocommit ? run_alone(statement)
                                            : connection().execute(statement, tenure_.statement_limits());
    reply = co_await std::move(step);
  } catch (...) {
    tenure_.fail(std::current_exception(), Doom::until_a_savepoint);
  }
  if (reading.frees_locks) co_await connection().mark_again(tenure_.reply_limits());
  if (reading.calls_code) connection().forget_zone();
  if (connection().has_changed()) tenure_.note_changed_session();
  if (context().autocommit && reply.ok()) tenure_.tell_of_any_loss_later();
  co_await check(reply);
  if (reading.relaxes_checks && !context().autocommit) co_await require(restoring_checks);
  // The user's own savepoint.
  if (reading.returns_to_savepoint) tenure_.forgive();
  co_return std::move(reply.result);
}

/// With no transaction, each statement is a durable step. To cut its connection would leave it unknown.
Task<Reply> MariaDbBranch::run_alone(const Statement& statement) {
  Reply reply;
  const Event done;
  const Event cut;
  std::vector<Task<>> tasks;
  tasks.push_back(execute_into(reply, connection(), statement, cut, done));
  tasks.push_back(kill_query_when_aborted(done, cut));
  co_await all(std::move(tasks));
  // A lost connection claims nothing. The reason of an abort would claim that the statement had no effect.
  if (!reply.ok() && !reply.refused() && context().aborted.is_set() && !context().read_only)
    std::rethrow_exception(tenure_.statement_in_doubt(error_of(reply)));
  co_return reply;
}

Task<> MariaDbBranch::kill_query_when_aborted(const Event& done, const Event& cut) {
  constexpr Duration interval{200};
  constexpr int attempts = 10;
  co_await wait({.event = &done, .interrupt = &context().aborted});
  // One that arrives just before the statement is ignored, and a late one must not hit the next borrower.
  for (int attempt = 0; attempt < attempts && !done.is_set(); ++attempt) {
    connection().spoil();
    server_.errands().start(server_.ask("KILL QUERY IS_USED_LOCK(" + connection().session().key + ")"));
    co_await wait({.event = &done, .deadline = after(interval)});
  }
  cut.set();
}

void MariaDbBranch::note_flags(const Reply& reply) {
  if (!reply.flags) return;
  opened_a_lasting_table_ |= reply.flags->find('w') != std::string::npos;
  wrote_ |= reply.flags->find('W') != std::string::npos;
}

/// Throws if the statement has failed, or has done what no transaction may.
Task<> MariaDbBranch::check(const Reply& reply) {
  const std::exception_ptr error = reply.ok() ? nullptr : error_of(reply);
  if (context().autocommit) {
    if (error) std::rethrow_exception(error);
    if (!connection().is_in_transaction()) co_return;
    co_await tenure_.release();
    tenure_.refuse("a statement that begins a transaction");
  }
  // A reply that was on its way still arrives after a timeout has cut the connection.
  if (connection().is_broken()) tenure_.fail(error ? error : connection().loss(), Doom::for_good);
  if (reply.error == code::wrong_branch_state)
    tenure_.refuse("a statement that commits by itself, as DDL does,");
  if (reply.error == code::deadlock) {
    const std::string id = to_string(context().xid.transaction);
    const Deadlock deadlock{"transaction " + id + " rolled back: resource " + quote(server_.name()) +
                                " chose it to break a deadlock\nhint: retry it",
                            id, Cause{error, server_.name(), reply.sqlstate, true}};
    tenure_.fail(std::make_exception_ptr(deadlock), Doom::for_good);
  }
  if (!error && !connection().is_in_transaction())
    tenure_.fail(sql::ended_by_hand(server_.name()), Doom::for_good);

  note_flags(reply);
  if (opened_a_lasting_table_ || reply.flags_were_lost || error) co_await check_for_lasting_writes();
  if (error) tenure_.fail(error, Doom::until_a_savepoint);
}

/// The server also warns that it cannot undo the making of a temporary table, and after an error it does not
/// say which engines were opened. Then any table that has no transactions may have been changed.
Task<bool> MariaDbBranch::shows_a_lasting_write(Reply rollback) {
  if (!rollback.ok() || rollback.warnings == 0) co_return false;
  if (!has_temporary_table_ || opened_a_lasting_table_) co_return true;
  const Reply tables = co_await script_to_the_end(lasting_tables);
  co_return !tables.ok() || !tables.result.empty();
}

/// Told at once, because a later rollback may have no caller to tell.
Task<> MariaDbBranch::check_for_lasting_writes() {
  Reply reply = co_await script("SAVEPOINT troth_check; ROLLBACK TO troth_check");
  // After a mere read of an Aria table there can be no savepoint. Then to open a table for writing counts.
  goes_by_flags_ = reply.error == code::engine_lacks_it;
  if (goes_by_flags_) reply = co_await script(reporting_flags);
  note_flags(reply);
  bool has_lasted = opened_a_lasting_table_;
  if (!goes_by_flags_) has_lasted = co_await shows_a_lasting_write(reply);
  if (has_lasted) tenure_.fail(lasting_write(server_.name(), !goes_by_flags_), Doom::for_good);
}

Task<> MariaDbBranch::set_savepoint(std::size_t depth) {
  savepoints_ = depth;
  co_return;
}

/// The server drops a savepoint when its name is used again.
Task<> MariaDbBranch::release_savepoint(std::size_t depth) {
  savepoints_ = depth - 1;
  sent_savepoints_ = std::min(sent_savepoints_, savepoints_);
  co_return;
}

Task<> MariaDbBranch::rollback_to_savepoint(std::size_t depth) {
  if (tenure_.has_failed_for_good()) std::rethrow_exception(failure());
  savepoints_ = depth;
  if (sent_savepoints_ >= depth) {
    sent_savepoints_ = depth;
    const Reply reply = co_await script("ROLLBACK TO " + savepoint_name(depth));
    // Some errors roll back the whole branch, and its savepoints with it.
    if (!reply.ok()) tenure_.fail(failure() ? failure() : error_of(reply), Doom::for_good);
    if (goes_by_flags_ && reply.warnings > 0) tenure_.fail(lasting_write(server_.name()), Doom::for_good);
  }
  tenure_.forgive();
}

Task<Work> MariaDbBranch::assess_work() {
  if (!wrote_ && !context().read_only) {
    const Reply reply = co_await require(reporting_flags);
    note_flags(reply);
    wrote_ |= !reply.flags;  // With no report, it may have.
  }
  // With a binary log, XA COMMIT ONE PHASE syncs only a prepare under the branch's own XID. After a crash in
  // the next second, the branch is prepared again, and needs a decision in the journal like any other.
  const bool can_commit_alone = !wrote_ || !uses_xa() || !connection().has_binary_log();
  co_return Work{wrote_, can_commit_alone, connection().identity().server};
}

Task<sql::Vote> MariaDbBranch::send_prepare() {
  const std::string xid = sql_of(context().xid);
  // Recovery must be able to find this session for as long as its prepare may be running.
  std::string sql = "DO GET_LOCK(" + lock_of(context().xid) + ", 0)" +
                    (tenure_.changed_session() ? ", " + connection().marking() : "") + "; XA END " + xid +
                    "; ";
  bool detaches = connection().is_blind_to_innodb();
  if (detaches)
    detaches =
        !co_await server_.may_drop_a_detached_branch(connection().copies_online(), std::chrono::hours{1});
  sql += detaches ? detaching_at_once + ("XA PREPARE " + xid) + "; SELECT CONNECTION_ID() LIMIT 1"
                  : "XA PREPARE " + xid;
  const Reply reply = co_await script(std::move(sql));
  // In some versions, a session that has detached its branch has lost its own id until it is reset.
  if (!reply.ok() || (detaches && reply.text() != connection().id())) tenure_.note_changed_session();
  const StepResult result = judge(reply, Step::prepare_or_commit, 2);
  if (!result.is_done() || !reply.has_warned) co_return result;

  // For an engine that has transactions and no prepare, such as FederatedX, the server only warns.
  const Reply warnings = co_await script("SHOW WARNINGS");
  if (!warnings.ok()) co_return StepResult::unknown(error_of(warnings));
  for (std::size_t row = 0; row < warnings.result.size(); ++row) {
    const auto number = warnings.result[row][1].as<unsigned>();
    if (number != code::engine_error && number != code::engine_cannot) continue;
    co_return sql::Unfit{
        std::make_exception_ptr(ResourceError{"an engine cannot prepare: " + warnings.text(2, row) +
                                              "\nhint: use only InnoDB tables in this transaction"})};
  }
  co_return result;
}

/// The server keeps no record of how a transaction ended, so one that is unknown cannot be looked up.
Task<StepResult> MariaDbBranch::send_commit() {
  const std::string xid = sql_of(context().xid);
  std::string sql = uses_xa() ? "XA END " + xid + "; XA COMMIT " + xid + " ONE PHASE" : "COMMIT";
  const Reply reply = co_await script_to_the_end(std::move(sql));
  co_return judge(reply, Step::prepare_or_commit, uses_xa() ? 1 : 0);
}

Task<StepResult> MariaDbBranch::send_finish(Ending ending, Limits limits) {
  const Reply reply = co_await connection().script(
      finishing_statement(context().xid, ending) + "; DO RELEASE_LOCK(" + lock_of(context().xid) + ")",
      limits);
  if (!reply.ok()) tenure_.note_changed_session();  // It still has that lock.
  co_return judge(reply, Step::finish, 0);
}

Task<> MariaDbBranch::send_rollback() {
  if (!tenure_.has_begun()) co_return;
  if (context().autocommit) {
    // The server reports a change only with the next that it can: not with rows or an error. This is one.
    if (!connection().has_changed()) co_await script_to_the_end("START TRANSACTION READ ONLY; COMMIT");
    co_return;
  }
  // After a deadlock, XA END fails and XA ROLLBACK works.
  const std::string statement =
      uses_xa() ? finishing_statement(context().xid, Ending::rolled_back) : "ROLLBACK";
  std::string sql = uses_xa() ? "XA END " + sql_of(context().xid) + "; " + statement : statement;
  Reply reply = co_await script_to_the_end(std::move(sql));
  if (reply.refused()) reply = co_await script_to_the_end(statement);
  if (!reply.ok()) connection().spoil();
  kept_a_lasting_write_ = co_await shows_a_lasting_write(reply);
}

Task<> MariaDbBranch::rollback() {
  co_await sql::Branch::rollback();
  if (kept_a_lasting_write_ && !tenure_.has_failed_for_good())
    std::rethrow_exception(lasting_write(server_.name()));
}

}  // namespace troth::mariadb
