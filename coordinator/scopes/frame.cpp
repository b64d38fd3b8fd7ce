#include "coordinator/scopes/frame.hpp"

namespace troth::detail {

Frame* Frame::innermost(Frame* from, const ScopeContext& context) {
  while (from != nullptr && (&from->context_ != &context || from->has_ended())) from = from->previous_.get();
  return from;
}

Frame::Frame(std::shared_ptr<const ScopeContext> context, Origin origin, std::shared_ptr<Frame> previous)
    : context_(*context),
      shared_context_(std::move(context)),
      origin_(std::move(origin)),
      previous_(std::move(previous)) {
  while (previous_ && previous_->has_ended()) previous_ = previous_->previous_;
}

Frame::~Frame() {
  if (!is_inherited()) return;
  leave_alone(std::move(shared_context_));
  leave_alone(std::move(transaction_));
  for (const std::shared_ptr<const void>& thing : kept_) leave_alone(thing);
}

void Frame::find_parent() {
  parent_ = innermost(previous_.get(), context_);
  if (parent_ == nullptr) return;
  // Counted before its state is read, so that a parent that is committing either sees this or is seen.
  ++parent_->open_children_;
  depth_ = parent_->depth_ + 1;
  if (depth_ > context_.options.max_nesting) {
    throw IllegalState{title() + " would be nested more than " +
                       std::to_string(context_.options.max_nesting) +
                       " deep\nhint: look for endless recursion, or raise max_nesting"};
  }
}

void Frame::join_parent() {
  transaction_ = parent_->transaction_;
  nested_scope_ = parent_->nested_scope_;
  if (parent_->origin_.host == Host::worker) origin_.host = Host::worker;
}

void Frame::own(const Options& options, bool autocommit) {
  transaction_ = std::make_shared<ScopedTransaction>(
      std::shared_ptr<const CommitContext>{shared_context_, &context_.commits}, options, autocommit,
      parent_ != nullptr ? parent_->transaction_ : nullptr);
  role_ = Owner{};
  ++context_.gate.open_transactions;
}

Task<> Frame::nest() {
  if (!transaction_->replace_nested_scope(nested_scope_, this)) {
    throw IllegalState{title() + " is nested, and another thread or coroutine has a nested scope open in " +
                       transaction_->title() + "\nhint: run them one after the other"};
  }
  Nested& nested = role_.emplace<Nested>();
  nested_scope_ = this;
  nested.savepoint = co_await transaction_->create_savepoint();
}

void Frame::start_clock(Duration timeout) {
  const auto ring = [weak = weak_from_this(), timeout] {
    const std::shared_ptr<Frame> frame = weak.lock();
    if (!frame || frame->has_ended()) return;
    const std::exception_ptr reason = frame->timed_out(timeout);
    if (frame->transaction_->abort(reason)) frame->context_.log.warn(describe(reason));
  };
  timeout_ = {timeout, context_.alarms.set(after(timeout), ring)};
}

void Frame::end() noexcept {
  if (is_inherited()) return;
  const std::shared_ptr<const ScopeContext> context = std::move(shared_context_);
  const std::shared_ptr<Frame> self = shared_from_this();
  const Owner* owner = as<Owner>();
  state_ = State::ended;
  if (timeout_) context->alarms.cancel(timeout_->alarm);
  if (as<Nested>() != nullptr)
    static_cast<void>(transaction_->replace_nested_scope(this, parent_->nested_scope_));
  if (owner != nullptr) {
    // They may own the manager, and a thread of the manager's may be the last to hold the transaction.
    transaction_->unbind_all();
    transaction_->callbacks().clear();
  }
  if (parent_ != nullptr) --parent_->open_children_;

  std::shared_ptr<Frame>& innermost = innermost_of_thread();
  while (innermost && innermost->has_ended()) innermost = innermost->previous_;

  if (owner != nullptr && owner->suspended != nullptr && owner->suspended->is_open())
    call_hook(&Callbacks::resume, owner->suspended->transaction(), previous_);
  if (!callback_errors_.empty()) log_callback_errors();
  if (owner != nullptr) --context->gate.open_transactions;
}

std::string Frame::title() const {
  if (origin_.where.file == nullptr) return "the caller's transaction";
  const std::string_view path{origin_.where.file};
  const std::string_view file = path.substr(path.rfind('/') + 1);
  return "the scope " + (origin_.name.empty() ? "" : quote(origin_.name) + " ") + "at " + printable(file) +
         ":" + std::to_string(origin_.where.line);
}

void Frame::cancel() {
  if (!is_inherited()) transaction_->abort(transaction_->cancelled(title() + " was cancelled"));
}

std::exception_ptr Frame::timed_out(Duration timeout) const {
  return transaction_->rolled_back<TimedOut>(
      title() + " ran past its timeout of " + std::to_string(timeout.count()) + " ms", {});
}

void Frame::abort_if_late() {
  if (timeout_ && timeout_->alarm.first <= Deadline::clock::now())
    transaction_->abort(timed_out(timeout_->length));
}

/// The scopes that are still inside may have done half of their work, so none of it may commit.
void Frame::abort_if_out_of_order() {
  if (!has_children() || !has_transaction()) return;
  const std::exception_ptr reason = std::make_exception_ptr(
      IllegalState{transaction_->title() + " rolled back, because scopes ended out of order: " + title() +
                   " ended while it had an inner scope or a worker\nhint: end scopes innermost first"});
  if (transaction_->abort(reason)) context_.log.error(describe(reason));
}

void Frame::call_hook(CallbackList::Hook hook, ScopedTransaction& transaction,
                      std::shared_ptr<Frame> within) {
  const Binding binding{std::move(within)};
  transaction.callbacks().call(hook, callback_errors_);
}

void Frame::tell_callbacks(std::size_t keep, Outcome outcome) {
  if (transaction_->callbacks().size() <= keep) return;
  const Binding binding{shared_from_this()};
  transaction_->callbacks().complete(keep, outcome, callback_errors_);
}

void Frame::log_callback_errors() {
  for (const std::exception_ptr& error : std::exchange(callback_errors_, {}))
    context_.log.error(transaction_->title() + ": a callback threw: " + describe(error));
}

}  // namespace troth::detail
