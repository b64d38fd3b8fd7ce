#include "resources/mariadb/branch.hpp"

#include "resources/mariadb/sql_text.hpp"

namespace troth::mariadb {
namespace {

using resources::savepoint_name;

std::exception_ptr lasting_write(const std::string& resource) {
  return std::make_exception_ptr(IllegalState{
      "a statement changed a table on resource " + quote(resource) +
      " whose engine, such as MyISAM, has no transactions. That change stays, and all the rest rolls back"
      "\nhint: convert the table to InnoDB, or write to it in a not_supported scope"});
}

bool says_rolled_back(unsigned error) {
  return error == code::branch_rolled_back || error == code::branch_timed_out ||
         error == code::branch_deadlocked || error == code::deadlock || error == code::server_is_read_only;
}

}  // namespace

MariaDbBranch::~MariaDbBranch() {
  if (lease_) connection().spoil();
}

void MariaDbBranch::fail(const std::exception_ptr& error, bool is_final) {
  if (!context().autocommit && !failure_is_final_) {
    if (!failure_ || is_final) failure_ = error;
    failure_is_final_ = is_final;
  }
  std::rethrow_exception(error);
}

std::string MariaDbBranch::opening() const {
  std::string modes = context().read_only ? "READ ONLY" : "";
  if (context().isolation != Isolation::server_default)
    modes.append(modes.empty() ? "" : ", ")
        .append("ISOLATION LEVEL ")
        .append(resources::sql_of(context().isolation));
  if (context().autocommit) return modes.empty() ? "DO 0;" : "SET SESSION TRANSACTION " + modes + ";";
  return (modes.empty() ? "" : "SET TRANSACTION " + modes + ";") + "XA START " + sql_of(context().xid) + ";";
}

/// Sends what must precede a statement.
Task<> MariaDbBranch::catch_up() {
  if (context().autocommit && lease_) {
    connection().check_for_goodbye();
    if (connection().is_broken()) co_await rollback();
  }
  try {
    if (!lease_) lease_ = co_await server_.pool().lease(&context());
  } catch (...) {
    fail(std::current_exception(), false);
  }

  std::string sql = begun_ ? "" : opening();
  changed_session_ |= sql.starts_with("SET SESSION");
  for (std::size_t depth = sent_savepoints_ + 1; depth <= savepoints_; ++depth)
    sql += "SAVEPOINT " + savepoint_name(depth) + ";";
  if (sql.empty()) co_return;
  Reply reply = co_await connection().script(sql, reply_limits());
  if (!begun_ && connection().is_broken() && lease_->was_idle() && !context().aborted.is_set()) {
    try {
      co_await lease_->replace(&context().aborted);
    } catch (...) {
      lease_.reset();
      fail(std::current_exception(), false);
    }
    reply = co_await connection().script(sql, reply_limits());
  }
  if (!reply.ok()) {
    connection().spoil();
    fail(error_of(reply), true);
  }
  begun_ = true;
  sent_savepoints_ = savepoints_;
}

Task<SqlResult> MariaDbBranch::exec(Statement statement) {
  const Reading reading = read_sql(statement.sql);
  if (failure_ && (failure_is_final_ || !reading.returns_to_savepoint)) std::rethrow_exception(failure_);
  if (!reading.transaction_control.empty())
    fail(resources::refusal_of(reading.transaction_control, server_.name()), true);
  co_await catch_up();
  changed_session_ |= reading.changes_session;
  if (reading.outlasts_reset) connection().spoil();

  Reply reply;
  try {
    const Limits limits{no_deadline, &context().aborted};
    reply = co_await connection().execute(statement, limits);
  } catch (...) {
    fail(std::current_exception(), false);
  }
  co_await judge(reply);
  // The user's own savepoint.
  if (reading.returns_to_savepoint) failure_ = nullptr;
  co_return std::move(reply.result);
}

void MariaDbBranch::note_flags(const Reply& reply) {
  may_have_written_ |= reply.flags_were_lost || !reply.ok();
  if (!reply.flags) return;
  opened_a_lasting_table_ |= reply.flags->find('w') != std::string::npos;
  wrote_ |= reply.flags->find('W') != std::string::npos;
}

/// Throws if the statement has failed, or has done what no transaction may.
Task<> MariaDbBranch::judge(const Reply& reply) {
  const std::exception_ptr error = reply.ok() ? nullptr : error_of(reply);
  // A reply that was on its way still arrives after a timeout has cut the connection.
  if (connection().is_broken()) fail(error ? error : error_of(connection().failure({})), true);
  if (context().autocommit) {
    if (error) std::rethrow_exception(error);
    if (!connection().is_in_transaction()) co_return;
    co_await rollback();
    fail(resources::refusal_of("a statement that begins a transaction", server_.name()), true);
  }
  if (reply.error == code::wrong_branch_state)
    fail(resources::refusal_of("a statement that commits by itself, as DDL does,", server_.name()), true);
  if (reply.error == code::deadlock) {
    const std::string id = to_string(context().xid.transaction);
    const Deadlock deadlock{"transaction " + id + " rolled back: resource " + quote(server_.name()) +
                                " chose it to break a deadlock\nhint: retry it",
                            id, Cause{error, server_.name(), reply.sqlstate, true}};
    fail(std::make_exception_ptr(deadlock), true);
  }
  if (!error && !connection().is_in_transaction()) fail(resources::ended_by_hand(server_.name()), true);

  note_flags(reply);
  if (opened_a_lasting_table_ || reply.flags_were_lost || error) co_await check_for_lasting_writes();
  if (error) fail(error, false);
}

/// Told at once, because a later rollback may have no caller to tell.
Task<> MariaDbBranch::check_for_lasting_writes() {
  const Reply reply =
      co_await connection().script("SAVEPOINT troth_check; ROLLBACK TO troth_check", reply_limits());
  if (reply.ok() && reply.warnings > 0) fail(lasting_write(server_.name()), true);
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
  if (failure_is_final_) std::rethrow_exception(failure_);
  savepoints_ = depth;
  if (sent_savepoints_ >= depth) {
    sent_savepoints_ = depth;
    const Reply reply = co_await connection().script("ROLLBACK TO " + savepoint_name(depth), reply_limits());
    // Some errors roll back the whole branch, and its savepoints with it.
    if (!reply.ok()) fail(failure_ ? failure_ : error_of(reply), true);
  }
  failure_ = nullptr;
}

Task<Work> MariaDbBranch::end_work() {
  if (!begun_) co_return Work{.wrote = false, .one_phase = true};
  if (!wrote_ && may_have_written_) {
    // This sets a flag that few transactions have, and so has all of them reported. With no report, it wrote.
    const Reply reply = co_await connection().script("DO UUID()", reply_limits());
    if (!reply.ok()) fail(error_of(reply), true);
    note_flags(reply);
    wrote_ |= !reply.flags && !context().read_only;
  }
  // A reader is not asked to prepare, and what it read may no longer hold if its locks are gone.
  if (!wrote_) connection().check_for_goodbye();
  if (connection().is_broken()) fail(error_of(connection().failure({})), true);
  co_return Work{wrote_, true, connection().server()};
}

Task<std::string> MariaDbBranch::prepare() {
  const std::string xid = sql_of(context().xid);
  // Recovery must be able to find this session for as long as its prepare may be running.
  const std::string label = changed_session_ ? ", GET_LOCK('" + connection().label() + "', 0)" : "";
  const Reply reply = co_await connection().script(
      "DO GET_LOCK(" + lock_of(context().xid) + ", 0)" + label + "; XA END " + xid + "; XA PREPARE " + xid,
      reply_limits());
  if (reply.ok()) co_return "";
  changed_session_ = true;
  if (reply.refused() && (reply.succeeded < 2 || says_rolled_back(reply.error)))
    throw Refusal{error_of(reply)};
  std::rethrow_exception(error_of(reply));
}

Task<> MariaDbBranch::commit_one_phase() {
  if (!begun_) co_return co_await rollback();
  const std::string xid = sql_of(context().xid);
  const Reply reply = co_await connection().script("XA END " + xid + "; XA COMMIT " + xid + " ONE PHASE",
                                                   server_.reply_limits());
  if (reply.ok()) co_return co_await give_back_connection();

  const std::exception_ptr error = error_of(reply);
  if (!wrote_ || (reply.refused() && (reply.succeeded == 0 || says_rolled_back(reply.error))))
    throw Refusal{error};
  // The server keeps no record of how a transaction ended, so nobody can be asked.
  co_await rollback();
  std::rethrow_exception(error);
}

Task<Ending> MariaDbBranch::finish(Ending ending) {
  const Limits limits = server_.reply_limits();
  const Reply reply = co_await connection().script(
      finishing_statement(context().xid, ending) + "; DO RELEASE_LOCK(" + lock_of(context().xid) + ")",
      limits);
  const std::exception_ptr error = error_of(reply);
  if (!reply.ok()) connection().spoil();
  co_await give_back_connection();
  if (reply.succeeded > 0) co_return ending;
  // A server that let the time run out is left to recovery. After any other error, try once more now.
  if (Deadline::clock::now() > limits.deadline) std::rethrow_exception(error);
  co_return co_await server_.finish(context().xid, ending);
}

Task<> MariaDbBranch::rollback() {
  if (!lease_) co_return;
  Reply reply;
  if (begun_ && !context().autocommit) {
    // After a deadlock, XA END fails and XA ROLLBACK works.
    const std::string statement = finishing_statement(context().xid, Ending::rolled_back);
    reply = co_await connection().script("XA END " + sql_of(context().xid) + "; " + statement,
                                         server_.reply_limits());
    if (reply.refused()) reply = co_await connection().script(statement, server_.reply_limits());
    // To close the connection rolls it back too.
    if (!reply.ok()) connection().spoil();
  }
  // A session that waits, or whose client has vanished, would keep its locks.
  const std::string orphan = connection().is_broken() ? "'" + connection().label() + "'" : "";
  co_await give_back_connection();
  try {
    if (!orphan.empty()) co_await server_.end_holder_of(orphan);
  } catch (const ResourceError&) {
    // The server is down, or ends the session when it notices.
  }
  if (reply.ok() && reply.warnings > 0 && !failure_is_final_)
    std::rethrow_exception(lasting_write(server_.name()));
}

Task<> MariaDbBranch::give_back_connection() {
  if (std::exchange(changed_session_, false)) co_await connection().reset(server_.reply_limits());
  begun_ = false;
  lease_.reset();
}

}  // namespace troth::mariadb
