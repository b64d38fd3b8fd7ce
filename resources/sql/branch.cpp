#include "resources/sql/branch.hpp"

namespace troth::sql {

Branch::~Branch() {
  if (lease_) lease_->connection().spoil();
}

void Branch::note_failure(const std::exception_ptr& error, Doom doom) {
  if (context().autocommit || has_failed_for_good()) return;
  if (!failure_ || doom == Doom::for_good) failure_ = error;
  doom_ = doom;
}

void Branch::fail(const std::exception_ptr& error, Doom doom) {
  note_failure(error, doom);
  std::rethrow_exception(error);
}

void Branch::forgive() {
  if (!has_failed_for_good()) failure_ = nullptr;
}

Task<> Branch::take_connection() {
  try {
    if (untold_loss_) std::rethrow_exception(std::exchange(untold_loss_, nullptr));
    if (context().autocommit && lease_) {
      // State that the user has put on the session must not vanish without an error.
      if (!holds_state()) lease_->connection().check_for_goodbye();
      if (lease_->connection().is_broken() || (!holds_state() && lease_->notice_demotion()))
        co_await release();
    }
    if (lease_) co_return;
    lease_ = co_await server_.pool().lease(context());
    // Its first request commits by itself, and so cannot be tried again.
    if (context().autocommit) co_await lease_->replace_if_closed();
  } catch (...) {
    fail(std::current_exception(), Doom::until_a_savepoint);
  }
}

Task<Orphans::Handle> Branch::release() {
  if (!lease_) co_return orphan_;
  Connection& connection = lease_->connection();
  if ((changed_session_ || connection.has_changed()) && connection.is_reusable())
    co_await connection.reset(server_.reply_limits());
  orphan_ = connection.is_reusable() ? nullptr : lease_->give_up();
  lease_.reset();
  has_begun_ = false;
  changed_session_ = false;
  may_hold_state_ = false;
  co_return orphan_;
}

void Branch::tell_of_any_loss_later() {
  if (holds_state() && lease_->connection().is_broken()) untold_loss_ = lease_->connection().loss();
}

std::exception_ptr Branch::statement_in_doubt(const std::exception_ptr& why) const {
  const std::string id = to_string(context().xid.transaction);
  return std::make_exception_ptr(InDoubt{"a statement that commits by itself is in doubt: resource " +
                                             quote(server_.name()) + " did not confirm it: " + describe(why) +
                                             "\nhint: look at the data before you repeat it",
                                         id, Cause{why, server_.name()}});
}

Task<Work> Branch::end_work() {
  if (!has_work()) co_return Work{.wrote = false, .one_phase = true};
  Work work = co_await assess_work();
  only_read_ = !work.wrote;
  // A reader is not asked to prepare, and what it read may no longer hold if its locks are gone.
  Connection& connection = lease_->connection();
  if (only_read_) connection.check_for_goodbye();
  if (connection.is_broken()) fail(connection.loss(), Doom::for_good);
  co_return work;
}

Task<std::string> Branch::prepare() {
  co_await server_.presence().show();
  const StepResult result = co_await send_prepare();
  result.throw_unless_done();
  co_return receipt();
}

Task<> Branch::commit_by(Task<StepResult> step) {
  StepResult result = StepResult::done();
  if (has_begun_) result = co_await std::move(step);
  if (result.is_refused()) throw Refusal{result.error()};
  if (result.is_unknown()) lease_->connection().spoil();
  co_await release();
  if (result.is_done()) co_return;

  // A reader has nothing that could have committed.
  if (only_read_) throw Refusal{result.error()};
  result = co_await look_up_commit(result);
  result.throw_unless_done();
}

Task<Ending> Branch::finish(Ending ending) {
  const Limits limits = server_.reply_limits();
  const StepResult result = co_await send_finish(ending, limits);
  if (!result.is_done()) lease_->connection().spoil();
  co_await release();
  if (result.is_done()) co_return ending;
  // A server that let the time run out is left to recovery. After any other error, try once more now.
  if (Deadline::clock::now() > limits.deadline) std::rethrow_exception(result.error());
  const Ending second = co_await server_.finish(context().xid, ending);
  if (second != Ending::unknown) co_return second;
  co_return co_await look_up_ending(ending);
}

Task<> Branch::rollback() {
  if (lease_ && !lease_->connection().is_broken()) co_await send_rollback();
  Orphans::Handle orphan = co_await release();
  // With no transaction there is nothing to roll back, and nothing is unfinished.
  if (!context().autocommit) co_await server_.orphans().see_off(std::move(orphan), context().xid);
}

}  // namespace troth::sql
