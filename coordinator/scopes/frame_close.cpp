// How a scope ends.

#include "coordinator/runtime/runtime.hpp"
#include "coordinator/scopes/frame.hpp"
#include "coordinator/scopes/rules.hpp"

namespace troth::detail {

/// Ends the frame however the task that is closing it ends.
class Frame::Closing {
 public:
  explicit Closing(Frame& frame) : frame_(frame.shared_from_this()) {}
  Closing(const Closing&) = delete;
  Closing& operator=(const Closing&) = delete;
  ~Closing() { frame_->end(); }

 private:
  std::shared_ptr<Frame> frame_;
};

Frame::~Frame() {
  if (!is_inherited()) return;
  leave_alone(std::move(keep_runtime_));
  leave_alone(std::move(transaction_));
  for (const std::shared_ptr<const void>& thing : kept_) leave_alone(thing);
}

Task<> Frame::body_returned(bool a_failure) {
  refuse_if_inherited();
  if (open_children_ > 0) {
    end_out_of_order();
    co_await rollback(nullptr);
    throw IllegalState{
        "scopes ended out of order: " + title() + " returned while it had an inner scope or a " +
        "worker, and rolled back\nhint: end inner scopes, and join workers, before the body returns"};
  }
  if (a_failure) rollback_only_ = true;
  co_await commit();
}

Task<> Frame::body_threw(const Options& options, std::exception_ptr error) {
  if (is_inherited()) co_return;
  if (open_children_ > 0) end_out_of_order();
  if (open_children_ == 0 && !rolls_back(options.rules, error)) {
    co_await commit();
    co_return;
  }
  // To abort a branch may break its connection. The caller wants the reason, not that symptom.
  const std::exception_ptr reason = transaction_->abort_reason();
  const bool is_symptom = reason && reason != error && transaction_->is_from_a_resource(error);
  const std::exception_ptr told = is_symptom ? reason : as_own_failure(error);
  co_await rollback(told);
  const std::exception_ptr last = told == reason ? transaction_->with_outage(told) : told;
  if (last != error) std::rethrow_exception(last);
}

/// An inner transaction's AfterCommitError would tell this scope's caller that its work has committed.
std::exception_ptr Frame::as_own_failure(const std::exception_ptr& error) {
  if (!error || (role_ != Role::began && role_ != Role::savepoint)) return error;
  try {
    std::rethrow_exception(error);
  } catch (const AfterCommitError& inner) {
    return std::make_exception_ptr(RolledBack{title() + " rolled back, because its inner " + inner.what(),
                                              to_string(transaction_->id()), Cause{error}});
  } catch (...) {
    return error;
  }
}

Task<> Frame::commit() {
  const Closing closing{*this};
  if (alarm_ && alarm_->first <= Deadline::clock::now()) transaction_->abort(timed_out());

  if (role_ == Role::none || rollback_only_) {
    co_await undo(nullptr);
  } else if (const std::exception_ptr reason = transaction_->abort_reason()) {
    co_await undo(reason);
    std::rethrow_exception(transaction_->with_outage(reason));
  } else if (role_ == Role::began) {
    co_await commit_transaction();
  } else if (role_ == Role::savepoint) {
    co_await commit_savepoint();
  }
}

Task<> Frame::commit_savepoint() {
  const std::optional<ScopedTransaction::Mark> doomed = co_await transaction_->doom();
  if (doomed) {
    const std::exception_ptr error = std::make_exception_ptr(UnexpectedRollback{
        title() + " rolled back to its savepoint in " + transaction_->title() + ": " + doomed->why,
        to_string(transaction_->id()), doomed->cause});
    co_await undo(error);
    std::rethrow_exception(error);
  }
  co_await transaction_->release(savepoint_);
  transaction_->throw_if_aborted();
}

Task<> Frame::commit_transaction() {
  ScopedTransaction& transaction = *transaction_;
  std::exception_ptr error;
  bool before_completion_is_due = true;
  if (transaction.callbacks().size() > 0 && !transaction.mark()) {
    try {
      const Binding binding{shared_from_this()};
      transaction.callbacks().before_commit();
      before_completion_is_due = false;
      transaction.callbacks().call(&Callbacks::before_completion, callback_errors_);
    } catch (...) {
      error = as_own_failure(std::current_exception());
    }
  }

  if (!error && !rollback_only_ && !transaction.mark()) {
    state_ = State::completing;
    if (open_children_ > 0) end_out_of_order();
    const Completion completion = co_await transaction.commit();
    if (completion.outcome == Outcome::rolled_back) weigh_retry(completion.error, {});
    complete(completion.outcome);
    if (completion.error) std::rethrow_exception(completion.error);
    if (callback_errors_.empty()) co_return;

    const std::exception_ptr first = callback_errors_.front();
    callback_errors_.erase(callback_errors_.begin());
    throw AfterCommitError{transaction.title() + " committed, and then a callback threw: " + describe(first),
                           to_string(transaction.id()), Cause{first}};
  }

  if (const auto mark = transaction.mark(); mark && !error && !rollback_only_) {
    error = transaction.rolled_back<UnexpectedRollback>(
        mark->why + "\nhint: to go on after an inner scope fails, make it nested or requires_new",
        mark->cause);
  }
  co_await undo_transaction(error, before_completion_is_due);
  if (error) std::rethrow_exception(error);
}

Task<> Frame::rollback(std::exception_ptr error) {
  const Closing closing{*this};
  co_await undo(error);
}

Task<> Frame::undo(std::exception_ptr error) {
  if (owns_transaction_) co_return co_await undo_transaction(error, true);
  transaction_->note_error(error);
  if (role_ == Role::joined) {
    const std::string what = error ? " failed: " + describe(error) : " asked for a rollback";
    transaction_->set_mark(
        {title() + what, transaction_->diagnose(error), transaction_->nested_scope() != nested_scope_});
  } else if (role_ == Role::savepoint && !transaction_->abort_reason()) {
    co_await transaction_->remember_conflict(error);
    const std::size_t callbacks = co_await transaction_->rollback_to(savepoint_);
    co_await transaction_->release(savepoint_);
    state_ = State::completing;
    const Binding binding{shared_from_this()};
    transaction_->callbacks().complete(callbacks, Outcome::rolled_back, callback_errors_);
  }
}

Task<> Frame::undo_transaction(std::exception_ptr error, bool before_completion_is_due) {
  if (before_completion_is_due) call_hook(&Callbacks::before_completion, *transaction_, shared_from_this());
  state_ = State::completing;
  const Transaction::Failures failures = co_await transaction_->rollback(error);
  if (role_ == Role::began) weigh_retry(error, failures);
  complete(Outcome::rolled_back);
}

void Frame::weigh_retry(const std::exception_ptr& error, const Transaction::Failures& failures) {
  // During a shutdown the next attempt would be refused, and that error would hide this one.
  worth_retrying_ =
      runtime_->state() == Runtime::State::open && transaction_->met_a_conflict(error, failures);
}

void Frame::complete(Outcome outcome) {
  if (transaction_->callbacks().size() == 0) return;
  const Binding binding{shared_from_this()};
  transaction_->callbacks().complete(0, outcome, callback_errors_);
}

/// The scopes that are still inside may have done half of their work, so none of it may commit.
void Frame::end_out_of_order() {
  if (role_ == Role::none) return;
  const std::exception_ptr reason = std::make_exception_ptr(
      IllegalState{transaction_->title() + " rolled back, because scopes ended out of order: " + title() +
                   " ended while it had an inner scope or a worker\nhint: end scopes innermost first"});
  if (transaction_->abort(reason)) runtime_->log().error(describe(reason));
}

void Frame::abandon() noexcept {
  scope_ = nullptr;
  if (!is_open() || is_inherited()) return;
  if (open_children_ > 0) end_out_of_order();
  block_on(rollback(nullptr));
}

void Frame::end() noexcept {
  if (is_inherited()) return;
  const std::shared_ptr<Runtime> runtime = std::move(keep_runtime_);
  const std::shared_ptr<Frame> self = shared_from_this();
  state_ = State::ended;
  if (alarm_) runtime->alarms().cancel(*alarm_);
  if (role_ == Role::savepoint)
    static_cast<void>(transaction_->replace_nested_scope(this, parent_->nested_scope_));
  if (owns_transaction_) transaction_->unbind_all();
  if (parent_ != nullptr) --parent_->open_children_;

  std::shared_ptr<Frame>& innermost = innermost_of_thread();
  while (innermost && innermost->state_ == State::ended) innermost = innermost->previous_;

  if (suspends_parent_ && parent_->is_open())
    call_hook(&Callbacks::resume, *parent_->transaction_, previous_);
  if (!callback_errors_.empty()) log_callback_errors();
  if (owns_transaction_) --runtime->open_transactions;
}

}  // namespace troth::detail
