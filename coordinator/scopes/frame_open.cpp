// How a scope starts: propagation.

#include "coordinator/runtime/runtime.hpp"
#include "coordinator/scopes/frame.hpp"

#include <algorithm>

namespace troth::detail {

Frame::Frame(Runtime& runtime, const Options& options, SourceLine where, Ender ender,
             std::shared_ptr<Frame> previous)
    : runtime_(&runtime), name_(options.name), where_(where), ender_(ender), previous_(std::move(previous)) {
  while (previous_ && previous_->state_ == State::ended) previous_ = previous_->previous_;
}

Task<std::shared_ptr<Frame>> Frame::open(const std::shared_ptr<Runtime>& runtime, const Options& options,
                                         SourceLine where, Ender ender, std::shared_ptr<Frame> previous) {
  validate(options);
  if (ender == Ender::caller && (options.retry.attempts > 1 || !options.rules.empty())) {
    throw ConfigError{
        "retry and rules are for a scope that ends with its body\nhint: use `run` in place of `begin`"};
  }
  auto frame = std::make_shared<Frame>(*runtime, options, where, ender, std::move(previous));
  frame->keep_runtime_ = runtime;
  // Undoes all of the below if it throws, or is abandoned.
  std::unique_ptr<Frame, void (*)(Frame*)> opening{frame.get(), [](Frame* failed) { failed->end(); }};
  frame->find_parent();

  const Frame* parent = frame->parent_;
  const bool inside = parent != nullptr && parent->is_open() && parent->role_ != Role::none;
  switch (options.propagation) {
    case Propagation::mandatory:
      if (!inside) {
        throw IllegalState{frame->title() +
                           " is mandatory, and there is no transaction\nhint: call it inside one"};
      }
      [[fallthrough]];
    case Propagation::required:
    case Propagation::nested: inside ? frame->join(options) : frame->begin(runtime, options, false); break;
    case Propagation::supports: inside ? frame->join(options) : frame->begin(runtime, options, true); break;
    case Propagation::requires_new: frame->begin(runtime, options, false); break;
    case Propagation::never:
      if (inside) {
        throw IllegalState{frame->title() + " must never run in a transaction, and " + parent->title() +
                           " has one\nhint: call it outside, or make it not_supported"};
      }
      [[fallthrough]];
    case Propagation::not_supported: frame->begin(runtime, options, true); break;
  }
  if (inside && options.propagation == Propagation::nested) co_await frame->nest();
  if (inside && frame->owns_transaction_) {
    frame->suspends_parent_ = true;
    frame->call_hook(&Callbacks::suspend, *parent->transaction_, frame->previous_);
    frame->log_callback_errors();
  }
  if (options.timeout && frame->role_ != Role::none) frame->start_clock(*options.timeout);

  frame->state_ = State::open;
  static_cast<void>(opening.release());
  co_return frame;
}

Scope Frame::open_on_this_thread(const std::shared_ptr<Runtime>& runtime, const Options& options,
                                 SourceLine where, Ender ender) {
  std::shared_ptr<Frame> frame = block_on(open(runtime, options, where, ender, innermost_of_thread()));
  innermost_of_thread() = frame;
  return ScopeAccess::make(std::move(frame));
}

Task<std::shared_ptr<Frame>> Frame::open_for_coroutine(const std::shared_ptr<Runtime>& runtime,
                                                       const Options& options, SourceLine where,
                                                       Ender ender) {
  // A scope of the thread itself is one inside which the event loop runs. Its coroutines are not in it.
  std::shared_ptr<Frame> previous = innermost_of_thread();
  if (previous && !previous->is_coroutine_) previous = nullptr;
  std::shared_ptr<Frame> frame = co_await open(runtime, options, where, ender, std::move(previous));
  frame->is_coroutine_ = true;
  co_return frame;
}

std::shared_ptr<Frame> Frame::open_for_worker(SourceLine where) {
  if (!check_transaction("be handed to a worker").settle_threads(ScopedTransaction::Threads::several)) {
    throw IllegalState{title() + " cannot be handed to a worker, because a branch is tied to this thread" +
                       "\nhint: do not lend a connection in a transaction that has workers"};
  }
  std::shared_ptr<Frame> frame =
      block_on(open(keep_runtime_, Options{}, where, Ender::run, innermost_of_thread()));
  frame->on_worker_ = true;
  return frame;
}

void Frame::find_parent() {
  parent_ = innermost(previous_.get(), runtime_);
  if (parent_ == nullptr) return;
  // Counted before its state is read, so that a parent that is committing either sees this or is seen.
  ++parent_->open_children_;
  depth_ = parent_->depth_ + 1;
  if (depth_ > runtime_->options().max_nesting) {
    throw IllegalState{title() + " would be nested more than " +
                       std::to_string(runtime_->options().max_nesting) +
                       " deep\nhint: look for endless recursion, or raise max_nesting"};
  }
}

void Frame::join(const Options& options) {
  ScopedTransaction& transaction = *parent_->transaction_;
  transaction.throw_if_aborted();
  const Isolation given = transaction.isolation();
  if (options.isolation > (given == Isolation::server_default ? Isolation::read_committed : given)) {
    throw IllegalState{
        title() + " asks for a stricter isolation than " + transaction.title() +
        " has\nhint: ask for it in the scope that begins the transaction, or use requires_new"};
  }
  role_ = Role::joined;
  transaction_ = parent_->transaction_;
  nested_scope_ = parent_->nested_scope_;
  on_worker_ = parent_->on_worker_;
}

void Frame::begin(const std::shared_ptr<Runtime>& runtime, const Options& options, bool autocommit) {
  role_ = autocommit ? Role::none : Role::began;
  const bool can_share = autocommit && parent_ != nullptr && parent_->is_open() &&
                         parent_->role_ == Role::none &&
                         parent_->transaction_->read_only() == options.read_only &&
                         parent_->transaction_->isolation() == options.isolation;
  if (can_share) {
    transaction_ = parent_->transaction_;
    return;
  }
  if (runtime->journal().read_only()) {
    throw IllegalState{
        "the journal is open read-only, so the manager runs no scopes\nhint: use Access::create"};
  }
  // What a running transaction starts belongs to it: from its body, a callback, or a handler that it calls.
  if (runtime->state() == Runtime::State::closed ||
      (runtime->state() == Runtime::State::draining && parent_ == nullptr && !is_offloaded())) {
    throw IllegalState{"manager " + quote(runtime->options().name) +
                       " is shutting down, and begins no new transaction"};
  }
  transaction_ = std::make_shared<ScopedTransaction>(runtime, options, autocommit,
                                                     parent_ != nullptr ? parent_->transaction_ : nullptr);
  owns_transaction_ = true;
  ++runtime->open_transactions;
}

Task<> Frame::nest() {
  if (!transaction_->replace_nested_scope(parent_->nested_scope_, this)) {
    throw IllegalState{title() + " is nested, and another thread or coroutine has a nested scope open in " +
                       transaction_->title() + "\nhint: run them one after the other"};
  }
  role_ = Role::savepoint;
  nested_scope_ = this;
  savepoint_ = co_await transaction_->create_savepoint();
}

void Frame::start_clock(Duration timeout) {
  timeout_ = timeout;
  alarm_ = runtime_->alarms().set(after(timeout), [weak = weak_from_this(), log = &runtime_->log()] {
    const std::shared_ptr<Frame> frame = weak.lock();
    if (!frame || frame->state_ == State::ended) return;
    const std::exception_ptr reason = frame->timed_out();
    if (frame->transaction_->abort(reason)) log->warn(describe(reason));
  });
}

std::exception_ptr Frame::timed_out() const {
  return transaction_->rolled_back<TimedOut>(
      title() + " ran past its timeout of " + std::to_string(timeout_.count()) + " ms", {});
}

}  // namespace troth::detail
