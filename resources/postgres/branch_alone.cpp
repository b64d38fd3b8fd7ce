// The statements of a scope that has no transaction.

#include "resources/postgres/branch.hpp"

namespace troth::postgres {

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

Task<> PostgresBranch::take_connection_alone() {
  using Pooling = Connection::Pooling;
  co_await take_connection();
  if (!connection().is_pooled() || connection().pooling() != Pooling::unknown) co_return;
  const bool keeps = co_await server_.pooling_test().keeps_sessions(connection(), reply_limits());
  if (context().aborted.is_set()) throw ResourceError{"the statement was interrupted before it was sent"};
  connection().set_pooling(keeps ? Pooling::keeps_sessions : Pooling::shares_sessions);
}

/// Each statement is a durable step.
Task<Reply> PostgresBranch::run_alone(Statement statement, Reading reading, Author author) {
  if (!loan_) co_await take_connection_alone();
  const bool is_shared = connection().shares_sessions();
  if (is_shared && reading.sets_session) std::rethrow_exception(state_behind_a_pooler(server_.name()));
  if (is_held_) co_return co_await run_held(std::move(statement));
  if (reading.changes_session) note_changed_session();
  if (reading.calls_code && !is_shared) note_hidden_code();

  // Behind a pooler, only a transaction can give the session a name.
  const bool is_named = connection().is_pooled() && reading.is_query && !loan_;
  const bool in_block = is_named || begin_command() != "BEGIN";
  std::vector<Request> batch;
  if (in_block) batch.emplace_back(begin_command());
  if (is_named) connection().add_local_settings(batch);
  std::size_t own = batch.size();
  if (author == Author::troth) {
    own = add_own(batch, std::move(statement));
  } else {
    batch.emplace_back(std::move(statement));
  }
  // A sweep can follow only a commit that is spelled out. BEGIN takes over the statement's own transaction.
  const bool spells_commit = in_block || is_shared;
  if (spells_commit && !in_block) batch.emplace_back("BEGIN");
  batch.push_back(Seal::request());
  const std::size_t step = batch.size();
  if (spells_commit) batch.emplace_back("COMMIT", in_block);
  if (is_shared) add_sweep(batch, Sweep::After::any_end);
  if (!in_block || !reading.tables) add_sweep_for_an_error(batch);
  for (Request& request : batch) request.caching = Caching::never;

  connection().set_takes_locks(reading.takes_locks);
  Conversation conversation = co_await connection().converse(batch, statement_limits());
  Reply& reply = conversation.replies[own];
  const Reply& sealed = conversation.replies[step - 1];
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
    if (reply.ok() && !loan_) tell_of_any_loss_later();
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
    const Reply& error = spells_commit ? conversation.replies[step] : conversation.afterword;
    const bool may_have = co_await may_have_committed_abroad(error);
    if (may_have) result = StepResult::unknown(result.error());
  }
  if (result.is_unknown()) std::rethrow_exception(statement_in_doubt(result.error()));
  if (result.is_refused()) std::rethrow_exception(result.error());
  co_return std::move(reply);
}

Task<> PostgresBranch::hold() {
  const std::vector<Request> batch = Loan::holding(connection());
  Conversation conversation = co_await connection().converse(batch, statement_limits());
  for (const Reply& reply : conversation.take_replies()) {
    if (!reply.ok()) std::rethrow_exception(connection().error_of(reply, "BEGIN"));
  }
}

Task<Reply> PostgresBranch::run_held(Statement statement) {
  if (PQtransactionStatus(connection().handle()) == PQTRANS_INERROR) co_await hold();
  std::vector<Request> batch;
  batch.emplace_back(std::move(statement));
  Conversation conversation = co_await connection().converse(batch, statement_limits());
  Reply reply = std::move(conversation.take_replies().back());
  if (!reply.ok()) std::rethrow_exception(connection().error_of(reply, batch.back().statement.sql));
  co_return reply;
}

/// Troth cannot put the borrower's statements in blocks.
Task<> PostgresBranch::set_modes_for_a_loan() {
  co_await take_connection_alone();
  const std::string modes = begin_command().substr(std::string_view{"BEGIN"}.size());
  if (!connection().shares_sessions() || modes.empty()) {
    Statement settings{modes.empty() ? "" : "SET SESSION CHARACTERISTICS AS TRANSACTION" + modes};
    const Reading reading{.changes_session = true};
    co_await run_alone(std::move(settings), reading, Author::user);
    co_return;
  }

  // A pooler's session would keep the modes for others. For a reader at read committed, each statement of one
  // transaction sees what it would see alone.
  if (!context().read_only || context().isolation > Isolation::read_committed) {
    throw IllegalState{"resource " + quote(server_.name()) +
                       " is behind a pooler, where lent code can have that isolation only in a transaction"
                       "\nhint: use propagation required, or exec"};
  }
  note_changed_session();
  co_await hold();
  is_held_ = true;
}

}  // namespace troth::postgres
