// How a branch ends.

#include "resources/postgres/branch.hpp"

namespace troth::postgres {

Task<> PostgresBranch::settle_loan() {
  loan_.reset();
  std::vector<Request> requests;
  requests.emplace_back(std::string{"SELECT pg_catalog.pg_current_xact_id_if_assigned(), "} +
                        start_time_column);
  requests.emplace_back("CLOSE ALL");  // The tripwires, unless the borrower has closed them.
  const bool was_ended = !connection().is_broken() && !connection().is_in_transaction();
  if (was_ended) std::rethrow_exception(ended_by_hand(server_.name()));
  const std::vector<Reply> replies =
      co_await send(std::move(requests), server_.reply_limits(&context().aborted));
  if (replies.front().text(1) != start_time_) std::rethrow_exception(ended_by_hand(server_.name()));
  transaction_id_ = replies.front().text(0);
}

/// Recovery must be able to find this session for as long as its PREPARE may be running.
bool PostgresBranch::has_label() const {
  const char* current = PQparameterStatus(connection().handle(), "application_name");
  return current != nullptr && std::string_view{current}.ends_with(tag_of(context().xid.transaction.run));
}

Task<Work> PostgresBranch::end_work() {
  if (!begun_ && !has_deferred()) co_return Work{.wrote = false, .one_phase = true};
  if (!begun_ && lease_->was_idle()) {
    // Its first exchange will hold the PREPARE, and so cannot be tried again.
    connection().check_for_goodbye();
    if (connection().is_broken()) co_await lease_->replace(&context().aborted);
  }
  if (loan_) co_await settle_loan();
  // With the label in doubt, deferred statements go first, so that it can be put right before the PREPARE.
  if (has_deferred() && (changed_session_ || !has_label())) co_await send_deferred();
  work_has_ended_ = true;
  wrote_ |= !transaction_id_.empty();
  // A reader is not asked to prepare, and what it read may no longer hold if its locks are gone.
  if (!wrote_) connection().check_for_goodbye();
  if (connection().is_broken()) std::rethrow_exception(connection().error_of(Reply{}, ""));
  co_return Work{wrote_, true, connection().identity().server, connection().identity().history};
}

Task<std::string> PostgresBranch::prepare() {
  std::vector<Request> batch;
  // A savepoint that nothing follows need not be set or released.
  while (!pending_.empty() && !pending_.back().is_deferred) pending_.pop_back();
  const bool asks_for_id = transaction_id_.empty() && has_deferred();
  if (asks_for_id) batch.push_back(ask_transaction_id());
  if (!has_label()) {
    changed_session_ = true;
    const std::string label = server_.label_of(context().xid.transaction.run);
    batch.emplace_back(Statement{"SELECT pg_catalog.set_config('application_name', $1, false)", label});
  }
  batch.emplace_back("PREPARE TRANSACTION '" + to_string(context().xid) + "'").is_a_command = true;

  const Exchange result = co_await exchange(std::move(batch), server_.reply_limits(&context().aborted));
  // For a transaction that had failed, the server rolls back, and reports no error.
  const bool is_prepared = result.replies.back().tag() == "PREPARE TRANSACTION";
  if (is_prepared && result.error) co_await finish(Ending::rolled_back);  // A count of rows was wrong.
  if (!is_prepared && connection().is_broken() && result.error) std::rethrow_exception(result.error);
  if (!is_prepared || result.error) throw Refusal{result.error ? result.error : rolled_back_instead()};

  if (asks_for_id) transaction_id_ = result.replies.front().text();
  if (connection().skipped_standby()) co_await server_.make_durable(connection().identity().history);
  co_return receipt_for(transaction_id_, connection().identity());
}

std::exception_ptr PostgresBranch::rolled_back_instead() const {
  return failure_ ? failure_
                  : std::make_exception_ptr(ResourceError{"the server rolled back, after an earlier error"});
}

Task<> PostgresBranch::send_deferred() {
  if (!has_deferred()) co_return;
  std::vector<Request> requests;
  requests.push_back(ask_transaction_id());
  const std::vector<Reply> replies = co_await send(std::move(requests), statement_limits());
  transaction_id_ = replies.front().text();
}

const Identity* PostgresBranch::unrestricted_server() const {
  return lease_ && !changed_session_ && !is_restricted_ ? &connection().identity() : nullptr;
}

Task<> PostgresBranch::commit_after(std::optional<Statement> last) {
  if (!begun_) co_return;
  std::vector<Request> batch;
  if (last) batch.emplace_back(std::move(*last)).caching = Caching::always;
  batch.emplace_back("COMMIT").is_a_command = true;
  batch.back().caching = Caching::always;
  const std::vector<Reply> replies = co_await connection().exchange(batch, server_.reply_limits());
  const Reply& reply = replies.front().refused() ? replies.front() : replies.back();
  if (reply.refused()) throw Refusal{connection().error_of(reply, "COMMIT")};
  if (reply.ok() && reply.tag() != "COMMIT") throw Refusal{rolled_back_instead()};
  if (reply.ok()) {
    if (connection().skipped_standby()) co_await server_.make_durable(connection().identity().history);
    co_return co_await give_back_connection();
  }

  const std::exception_ptr lost = connection().error_of(reply, "COMMIT");
  Identity before = connection().identity();
  lease_.reset();
  if (!wrote_) throw Refusal{lost};
  if (transaction_id_.empty()) std::rethrow_exception(lost);
  Ending fate = Ending::unknown;
  try {
    fate = co_await server_.learn_fate(std::move(before), transaction_id_);
  } catch (...) {
    throw ResourceError{describe(lost) + "; " + describe(std::current_exception())};
  }
  if (fate == Ending::rolled_back) throw Refusal{lost};
}

Task<Ending> PostgresBranch::finish(Ending ending) {
  Statement statement = finishing_statement(context().xid, ending);
  const Limits limits = server_.reply_limits();
  const Reply reply = co_await connection().command(std::move(statement.sql), limits);
  const bool skipped_standby = connection().skipped_standby();
  std::string history = connection().identity().history;
  const std::exception_ptr error = reply.ok() ? nullptr : connection().error_of(reply, "");
  co_await give_back_connection();
  // A server that let the time run out is left to recovery. After any other error, try once more now.
  if (Deadline::clock::now() > limits.deadline && (error || skipped_standby)) {
    throw ResourceError{error ? describe(error) : "the synchronous standby has not confirmed it"};
  }
  if (error) co_return co_await server_.finish(context().xid, ending);
  if (skipped_standby) co_await server_.make_durable(std::move(history));
  co_return ending;
}

Task<> PostgresBranch::rollback() {
  loan_.reset();
  if (!lease_) co_return;
  // To close a connection rolls it back too, so there is nothing here that can fail.
  if (!connection().is_broken() && connection().is_in_transaction()) {
    co_await connection().command("ROLLBACK", server_.reply_limits());
  }
  co_await give_back_connection();
}

Task<bool> PostgresBranch::abort() {
  if (!loan_) co_return co_await Branch::abort();
  // The borrower may be inside libpq at this moment, so the connection object must stay as it is.
  connection().spoil();
  co_await loan_->cut();
  co_return false;
}

Task<> PostgresBranch::give_back_connection() {
  if (changed_session_ && connection().is_reusable()) {
    const Reply reply = co_await connection().command("DISCARD ALL", server_.reply_limits());
    changed_session_ = !reply.ok();
    connection().cache().clear();
  }
  if (changed_session_) connection().spoil();
  lease_.reset();
}

PostgresBranch::~PostgresBranch() {
  loan_.reset();
  if (lease_ && changed_session_) connection().spoil();
}

}  // namespace troth::postgres
