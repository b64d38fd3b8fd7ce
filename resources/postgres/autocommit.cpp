#include "resources/postgres/autocommit.hpp"

#include "resources/postgres/foreign_writes.hpp"
#include "resources/postgres/loan.hpp"

namespace troth::postgres {
namespace {

/// Some statements, such as VACUUM and CALL, commit before the seal is reached.
StepResult allowing_for_an_earlier_commit(StepResult result, const Reply& sealed) {
  if (result.is_refused() && !sealed.ok()) return StepResult::unknown(result.error());
  const Seal seal = Seal::from(sealed);
  if (!result.is_done() || !seal.has_standby || !seal.was_needed) return result;
  return StepResult::unconfirmed(std::make_exception_ptr(ResourceError{"it did not wait for the standby"}));
}

}  // namespace

Task<> Autocommit::take_connection() {
  using Pooling = Connection::Pooling;
  co_await tenure_.take_connection();
  if (!connection().is_pooled() || connection().pooling() != Pooling::unknown) co_return;
  const bool keeps = co_await server_.pooling_test().keeps_sessions(connection(), tenure_.reply_limits());
  if (tenure_.context().aborted.is_set())
    throw ResourceError{"the statement was interrupted before it was sent"};
  connection().set_pooling(keeps ? Pooling::keeps_sessions : Pooling::shares_sessions);
}

Autocommit::Script Autocommit::script_for(Statement statement, const Reading& reading, Author author) const {
  const bool is_shared = connection().shares_sessions();
  // Behind a pooler, only a transaction can give the session a name.
  const bool is_named = connection().is_pooled() && reading.is_query && !is_lent();
  const std::string modes = modes_of(tenure_.context());
  const Frame frame = is_named || !modes.empty() ? Frame::block
                      : is_shared                ? Frame::taken_over
                                                 : Frame::implicit;

  std::vector<Request> batch;
  if (frame == Frame::block) batch.emplace_back("BEGIN" + modes);
  if (is_named) connection().add_local_settings(batch);
  std::size_t place = batch.size();
  if (author == Author::troth) {
    place = traces_.add_own(batch, std::move(statement));
  } else {
    batch.emplace_back(std::move(statement));
  }
  if (frame == Frame::taken_over) batch.emplace_back("BEGIN");
  batch.push_back(Seal::request());
  const std::size_t commit = batch.size();
  if (frame != Frame::implicit) batch.emplace_back("COMMIT", frame == Frame::block);
  if (is_shared) traces_.add_sweep(batch, Sweep::After::any_end);
  if (frame != Frame::block || !reading.tables) traces_.add_sweep_for_an_error(batch, Sweep::After::any_end);
  for (Request& request : batch) request.caching = Caching::never;
  return {frame, std::move(batch), place, commit};
}

Task<Reply> Autocommit::run(Statement statement, Reading reading, Author author) {
  if (!is_lent()) co_await take_connection();
  const bool is_shared = connection().shares_sessions();
  if (is_shared && reading.sets_session) std::rethrow_exception(state_behind_a_pooler(server_.name()));
  if (mode_ == Mode::held) co_return co_await run_held(std::move(statement));
  if (reading.changes_session) tenure_.note_changed_session();
  if (reading.calls_code && !is_shared) tenure_.note_hidden_code();

  const Script script = script_for(std::move(statement), reading, author);
  connection().set_takes_locks(reading.takes_locks);
  Conversation conversation = co_await connection().converse(script.requests, tenure_.statement_limits());
  Reply& reply = conversation.replies[script.statement];
  const Reply& sealed = conversation.replies[script.commit - 1];
  StepResult result = judge(connection(), script.requests, conversation, script.commit);
  if (!reading.is_query && script.frame != Frame::block && reply.ok())
    result = allowing_for_an_earlier_commit(result, sealed);

  if (result.is_unknown()) {
    std::string transaction_id = Seal::from(sealed).transaction_id;
    // A write to a foreign table has no id either, and that is made at the commit.
    const bool only_read = reading.is_query && sealed.ok() && transaction_id.empty() &&
                           !is_write_tag(reply.tag()) &&
                           (tenure_.context().read_only || result.has_taken_effect());
    if (reply.ok() && !is_lent()) tenure_.tell_of_any_loss_later();
    if (only_read) co_return std::move(reply);
    result = co_await resolve(result, reply, std::move(transaction_id));
  }
  if (result.is_refused() && reply.ok()) {
    const Reply& error =
        script.frame == Frame::implicit ? conversation.afterword : conversation.replies[script.commit];
    const bool may_have = co_await may_have_committed_abroad(server_, error);
    if (may_have) result = StepResult::unknown(result.error());
  }
  if (result.is_unknown()) std::rethrow_exception(tenure_.statement_in_doubt(result.error()));
  if (result.is_refused()) std::rethrow_exception(result.error());
  co_return std::move(reply);
}

Task<StepResult> Autocommit::resolve(StepResult unknown, const Reply& reply, std::string transaction_id) {
  // A lost connection claims nothing. The reason of an abort would claim that the statement had no effect.
  if (!reply.ok() && (tenure_.context().read_only || !tenure_.context().aborted.is_set()))
    std::rethrow_exception(unknown.error());
  Identity identity = connection().identity();
  if (!is_lent() && connection().is_broken()) co_await tenure_.release();
  co_return co_await server_.look_up_commit(unknown, std::move(identity), std::move(transaction_id));
}

Task<> Autocommit::hold() {
  const std::vector<Request> batch = Loan::holding(connection());
  co_await connection().require(batch, tenure_.statement_limits(), "BEGIN");
}

Task<Reply> Autocommit::run_held(Statement statement) {
  if (PQtransactionStatus(connection().handle()) == PQTRANS_INERROR) co_await hold();
  std::vector<Request> batch;
  batch.emplace_back(std::move(statement));
  co_return co_await connection().require(batch, tenure_.statement_limits(), batch.back().statement.sql);
}

Task<> Autocommit::set_modes_for_a_loan() {
  co_await take_connection();
  const BranchContext& context = tenure_.context();
  const std::string modes = modes_of(context);
  if (!connection().shares_sessions() || modes.empty()) {
    Statement settings{modes.empty() ? "" : "SET SESSION CHARACTERISTICS AS TRANSACTION" + modes};
    const Reading reading{.changes_session = true};
    co_await run(std::move(settings), reading, Author::user);
    co_return;
  }

  // A pooler's session would keep the modes for others. For a reader at read committed, each statement of one
  // transaction sees what it would see alone.
  if (!context.read_only || context.isolation > Isolation::read_committed) {
    throw IllegalState{"resource " + quote(server_.name()) +
                       " is behind a pooler, where lent code can have that isolation only in a transaction"
                       "\nhint: use propagation required, or exec"};
  }
  tenure_.note_changed_session();
  co_await hold();
  mode_ = Mode::held;
}

}  // namespace troth::postgres
