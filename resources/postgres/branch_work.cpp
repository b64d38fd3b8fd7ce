// A branch's statements and savepoints.

#include "resources/postgres/branch.hpp"

#include <pqxx/result>

#include <algorithm>

namespace troth::postgres {
namespace {

using sql::savepoint_name;

/// What libpq would cut short in silence, or could not carry.
std::exception_ptr flaw_of(const Statement& statement, const Reading& reading) {
  const auto flaw = [](const std::string& message) { return std::make_exception_ptr(IllegalState{message}); };
  constexpr std::size_t most_parameters = 65535;
  constexpr std::size_t longest_value = std::size_t{1} << 30U;
  if (statement.sql.find('\0') != std::string::npos) return flaw("the SQL holds a NUL byte");
  if (statement.parameters.size() > most_parameters)
    return flaw("a statement can have at most 65535 parameters");
  if (reading.copies_with_client)
    return flaw("exec cannot COPY to or from the client\nhint: use lend, and a pqxx stream");
  for (std::size_t i = 0; i < statement.parameters.size(); ++i) {
    const Parameter& parameter = statement.parameters[i];
    if (parameter.data().size() >= longest_value)
      return flaw("parameter $" + std::to_string(i + 1) + " is 1 GiB or more");
    if (parameter.kind() != Parameter::Kind::bytes && parameter.data().find('\0') != std::string::npos) {
      return flaw("parameter $" + std::to_string(i + 1) +
                  " holds a NUL byte, which PostgreSQL text cannot\nhint: bind it as std::byte, to a bytea");
    }
  }
  return nullptr;
}

}  // namespace

std::exception_ptr PostgresBranch::failure() {
  if (loan_) {
    const Loan::Notes notes = loan_->take_notes();
    wrote_ |= notes.wrote;
    if (notes.returned) forgive();
    if (notes.failure) note_failure(notes.failure, notes.is_final ? Doom::for_good : Doom::until_a_savepoint);
  }
  return sql::Branch::failure();
}

void PostgresBranch::throw_if_failed() {
  const std::exception_ptr error = failure();
  if (error && (has_failed_for_good() || !has_begun())) std::rethrow_exception(error);
}

/// For a statement whose commit has failed. Its locks are gone, so they no longer show what it wrote.
Task<bool> PostgresBranch::may_have_committed_abroad(const Reply& error) {
  // This server checks its own constraints before any commits. The error of another has a context.
  if (error.sqlstate().starts_with("23") && PQresultErrorField(error.get(), PG_DIAG_CONTEXT) == nullptr)
    co_return false;
  try {
    Statement question{"SELECT FROM pg_catalog.pg_foreign_table LIMIT 1"};
    const Reply tables = co_await server_.ask(std::move(question));
    co_return tables.rows() > 0;
  } catch (const std::exception&) {
    co_return true;
  }
}

/// With no transaction, each statement is a durable step.
Task<Reply> PostgresBranch::run_alone(Statement statement, Reading reading) {
  if (!loan_) co_await take_connection();
  if (reading.changes_session) note_changed_session();

  // Behind a pooler, only a transaction can give the session a name.
  const bool is_named = connection().is_pooled() && reading.is_query && !loan_;
  const bool in_block = is_named || begin_command() != "BEGIN";
  std::vector<Request> batch;
  if (in_block) batch.emplace_back(begin_command());
  if (is_named) batch.push_back(connection().naming());
  const std::size_t own = batch.size();
  batch.emplace_back(std::move(statement));
  batch.emplace_back(Seal::request()).caching = Caching::never;
  const std::size_t step = batch.size();
  if (in_block) batch.emplace_back("COMMIT", true);

  connection().set_takes_locks(reading.takes_locks);
  Conversation conversation = co_await connection().converse(batch, statement_limits());
  Reply& reply = conversation.replies[own];
  const Reply& sealed = conversation.replies[own + 1];
  const Seal seal = Seal::from(sealed);
  StepResult result = judge(connection(), batch, conversation, step);
  // Some statements, such as VACUUM and CALL, commit before the seal is reached.
  if (!reading.is_query && !in_block && reply.ok()) {
    if (result.is_refused() && !sealed.ok()) result = StepResult::unknown(result.error());
    if (result.is_done() && seal.has_standby && seal.was_needed)
      result = StepResult::unknown(std::make_exception_ptr(ResourceError{"it did not wait for the standby"}));
  }

  if (result.is_unknown()) {
    // A write to a foreign table has no id either, and that is made at the commit.
    const bool only_read = reading.is_query && sealed.ok() && seal.transaction_id.empty() &&
                           !is_write_tag(reply.tag()) &&
                           (context().read_only || has_taken_effect(conversation, step));
    if (only_read) co_return std::move(reply);
    // A lost connection claims nothing. The reason of an abort would claim that the statement had no effect.
    if (!reply.ok() && (context().read_only || !context().aborted.is_set()))
      std::rethrow_exception(result.error());
    doubt_ = {connection().identity(), has_taken_effect(conversation, step)};
    transaction_id_ = seal.transaction_id;
    if (!loan_ && connection().is_broken()) co_await release();
    result = co_await look_up_commit(result);
  }
  if (result.is_refused() && reply.ok()) {
    const Reply& error = in_block ? conversation.replies[step] : conversation.afterword;
    const bool may_have = co_await may_have_committed_abroad(error);
    if (may_have) result = StepResult::unknown(result.error());
  }
  if (result.is_unknown()) std::rethrow_exception(statement_in_doubt(result.error()));
  if (result.is_refused()) std::rethrow_exception(result.error());
  co_return std::move(reply);
}

Reading PostgresBranch::admit(const Statement& statement) {
  throw_if_failed();
  Reading reading = read_sql(statement.sql);
  if (!reading.transaction_control.empty())
    fail(refusal_of(reading.transaction_control, server_.name()), Doom::for_good);
  if (const std::exception_ptr flaw = flaw_of(statement, reading)) fail(flaw, Doom::until_a_savepoint);
  if (reading.changes_session && !context().autocommit) note_changed_session();
  is_restricted_ |= reading.restricts;
  return reading;
}

Task<> PostgresBranch::defer(Statement statement, std::optional<std::size_t> rows) {
  static_cast<void>(admit(statement));
  if (context().autocommit) {
    throw IllegalState{"a statement cannot be deferred in a scope with no transaction\nhint: use exec"};
  }
  // Taken now, in the user's order. Were all taken at the prepare, two transactions could each get one.
  if (!has_connection()) co_await take_connection();
  wrote_ = true;
  pending_.push_back({Request{std::move(statement)}, 0, true, rows});
  pending_.back().request.caching = Caching::unless_it_returns_rows;
  if (loan_) co_await flush_if_lent();
}

Task<pqxx::result> PostgresBranch::exec(Statement statement) {
  const std::string sql = statement.sql;
  Reply reply = co_await run(std::move(statement));
  co_return to_pqxx(reply.release(), sql, has_connection() ? connection().handle() : nullptr);
}

Task<Reply> PostgresBranch::run(Statement statement) {
  const Reading reading = admit(statement);
  if (context().autocommit) co_return co_await run_alone(std::move(statement), reading);

  if (!has_connection()) co_await take_connection();
  if (reading.takes_locks) connection().set_takes_locks(true);
  std::vector<Request> requests;
  requests.reserve(2);
  requests.emplace_back(std::move(statement)).caching = Caching::unless_it_returns_rows;
  // A return to a savepoint may drop the marks.
  const bool probes = (reading.returns_to_savepoint && was_probed_) ||
                      (transaction_id_.empty() && !reading.precedes_snapshot);
  Task<std::vector<Reply>> trip = probes ? send_and_probe(std::move(requests), statement_limits())
                                         : send(std::move(requests), statement_limits());
  std::vector<Reply> replies = co_await std::move(trip);
  Reply reply = std::move(replies.front());
  wrote_ |= is_write_tag(reply.tag());
  // The user's own savepoint. The server has forgiven the error, and so does Troth.
  if (reply.tag() == "ROLLBACK") forgive();
  if (reply.tag() == "ROLLBACK" && loan_) {
    pending_.push_back({set_tripwire()});
    co_await flush_if_lent();
  }
  co_return reply;
}

Task<std::shared_ptr<pqxx::dbtransaction>> PostgresBranch::lend() {
  throw_if_failed();
  if (loan_) co_return loan_->transaction();

  if (context().autocommit) {
    std::string modes = begin_command().substr(std::string_view{"BEGIN"}.size());
    Statement settings{modes.empty() ? "" : "SET SESSION CHARACTERISTICS AS TRANSACTION" + modes};
    const Reading reading{.changes_session = true};
    co_await run_alone(std::move(settings), reading);
  } else {
    note_changed_session();
    std::vector<Request> requests;
    requests.emplace_back(std::string{"SELECT "} + start_time_column);
    requests.push_back(set_tripwire());
    const std::vector<Reply> replies = co_await send_and_probe(std::move(requests), statement_limits());
    start_time_ = replies.front().text();
  }
  try {
    loan_ = std::make_unique<Loan>(connection(), server_.name(), context().autocommit);
  } catch (...) {
    fail(std::current_exception(), Doom::for_good);  // The tripwire is set, and no loan will take it away.
  }
  connection().set_takes_locks(true);
  co_return loan_->transaction();
}

Request PostgresBranch::set_tripwire() {
  tripwire_depth_ = depth_;
  return Request{Loan::tripwire(++tripwires_)};
}

/// The borrower's statements go straight to the server, so nothing can wait to travel with them.
Task<> PostgresBranch::flush_if_lent() {
  if (!loan_ || pending_.empty()) co_return;
  std::vector<Request> none;
  co_await send(std::move(none), reply_limits());
}

Task<> PostgresBranch::set_savepoint(std::size_t depth) {
  depth_ = depth;
  pending_.push_back({Request{"SAVEPOINT " + savepoint_name(depth)}, depth});
  return flush_if_lent();
}

Task<> PostgresBranch::release_savepoint(std::size_t depth) {
  depth_ = depth - 1;
  tripwire_depth_ = std::min(tripwire_depth_, depth_);
  const bool unsent = std::ranges::count(pending_, depth, &Pending::sets_savepoint) > 0;
  std::erase_if(pending_, [&](const Pending& pending) { return pending.sets_savepoint >= depth; });
  if (!unsent) pending_.push_back({Request{"RELEASE SAVEPOINT " + savepoint_name(depth)}});
  return flush_if_lent();
}

Task<> PostgresBranch::rollback_to_savepoint(std::size_t depth) {
  if (const std::exception_ptr error = failure(); has_failed_for_good()) std::rethrow_exception(error);
  forgive();
  depth_ = depth;
  const auto unsent = std::ranges::find(pending_, depth, &Pending::sets_savepoint);
  if (unsent != pending_.end()) {
    pending_.erase(unsent + 1, pending_.end());
    co_return;
  }
  // Sent now, because it frees locks.
  pending_.clear();
  std::vector<Request> requests;
  requests.emplace_back("ROLLBACK TO SAVEPOINT " + savepoint_name(depth));
  if (loan_ && tripwire_depth_ >= depth) requests.push_back(set_tripwire());
  Task<std::vector<Reply>> trip = was_probed_ ? send_and_probe(std::move(requests), reply_limits())
                                              : send(std::move(requests), reply_limits());
  co_await std::move(trip);
}

}  // namespace troth::postgres
