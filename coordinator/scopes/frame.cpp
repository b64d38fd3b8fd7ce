// Which scope a caller is in, and what it may do there.

#include "coordinator/scopes/frame.hpp"

#include "coordinator/runtime/runtime.hpp"

namespace troth::detail {

std::shared_ptr<Frame>& Frame::innermost_of_thread() {
  // A manager in a global is used, and destroyed, after the thread-local objects of the main thread. So the
  // pointer is only emptied.
  union Slot {
    Slot() : frame() {}
    Slot(const Slot&) = delete;
    Slot& operator=(const Slot&) = delete;
    ~Slot() { frame.reset(); }
    std::shared_ptr<Frame> frame;
  };
  thread_local Slot slot;
  return slot.frame;
}

Binding::Binding(std::shared_ptr<Frame> frame) noexcept
    : displaced_(std::exchange(Frame::innermost_of_thread(), std::move(frame))) {}

Binding::~Binding() { Frame::innermost_of_thread() = std::move(displaced_); }

Frame* Frame::innermost(Frame* from, const Runtime* runtime) {
  while (from != nullptr && (from->runtime_ != runtime || from->state_ == State::ended))
    from = from->previous_.get();
  return from;
}

Scope* Frame::current_scope(const Runtime& runtime) {
  const Frame* frame = innermost(innermost_of_thread().get(), &runtime);
  return frame != nullptr && frame->is_open() ? frame->scope_ : nullptr;
}

std::size_t Frame::transactions_of_caller(const Runtime& runtime) {
  std::size_t count = 0;
  for (const Frame* frame = innermost(innermost_of_thread().get(), &runtime); frame != nullptr;
       frame = innermost(frame->previous_.get(), &runtime))
    count += frame->owns_transaction_ ? 1 : 0;
  return count;
}

void Frame::check_may_suspend() {
  const Frame* frame = innermost_of_thread().get();
  if (frame == nullptr || frame->is_coroutine_ || frame->ender_ != Ender::caller || !frame->is_open()) return;
  if (frame->is_inherited()) return;
  throw IllegalState{frame->title() +
                     " belongs to the thread, so other coroutines would join it while this one waits" +
                     "\nhint: in a coroutine, use troth::async_run or troth::async_begin"};
}

void Frame::cancel_this_coroutine() {
  const std::shared_ptr<Frame>& frame = innermost_of_thread();
  if (frame && frame->is_coroutine_ && frame->state_ != State::ended) frame->cancel();
}

void Frame::cancel() {
  if (!is_inherited()) transaction_->abort(transaction_->cancelled(title() + " was cancelled"));
}

std::string Frame::title() const {
  const std::string_view path{where_.file};
  const std::string_view file = path.substr(path.rfind('/') + 1);
  return "the scope " + (name_.empty() ? "" : quote(name_) + " ") + "at " + printable(file) + ":" +
         std::to_string(where_.line);
}

Frame& Frame::check_use() {
  refuse_if_inherited();
  if (!is_open()) {
    throw IllegalState{title() +
                       ", or a session of it, was used after the scope ended\nhint: start a new scope"};
  }
  Frame* const callers = innermost(innermost_of_thread().get(), runtime_);
  const Frame* link = callers;
  while (link != nullptr && link != this) link = link->previous_.get();
  if (link == nullptr) {
    throw IllegalState{title() +
                       ", or a session of it, was used from another thread or coroutine than its own" +
                       "\nhint: give a worker thread its place with Scope::hand_off"};
  }
  if (callers->transaction_ != transaction_) {
    throw IllegalState{title() + ", or a session of it, was used while " + callers->title() +
                       " has it suspended\nhint: use the inner scope"};
  }
  return *callers;
}

ScopedTransaction& Frame::check_transaction(const char* action) {
  check_use();
  if (role_ == Role::none) {
    throw IllegalState{title() + " has no transaction, so it cannot " + action +
                       "\nhint: ask Scope::has_transaction first, or use propagation required"};
  }
  return *transaction_;
}

void Frame::check_caller_may_end() {
  if (is_open() && open_children_ > 0) {
    throw IllegalState{"scopes ended out of order: " + title() +
                       " still has an inner scope or a worker\nhint: end those first"};
  }
  check_use();
  if (ender_ == Ender::run) {
    throw IllegalState{title() +
                       " came from `run`, which ends it\nhint: return to commit. To roll back, throw " +
                       "or call Scope::set_rollback_only"};
  }
}

Enlistment Frame::enlist(Resource& resource) {
  check_use();
  return Enlistment{shared_from_this(), transaction_->enlist(resource)};
}

Task<Semaphore::Permit> Frame::take_turn(Enlisted& enlisted) {
  refuse_if_inherited();
  Semaphore::Permit turn = co_await transaction_->take_turn(enlisted);
  transaction_->forget_returned_conflict();
  if (!is_open()) throw IllegalState{title() + " ended before a call that was started in it could run"};
  if (transaction_->nested_scope() != nested_scope_) {
    throw IllegalState{
        title() + " was used while another thread or coroutine has a nested scope open, which " +
        "could undo its work\nhint: do not run nested scopes beside other work of the transaction"};
  }
  co_return turn;
}

Task<Savepoint> Frame::create_savepoint() {
  ScopedTransaction& transaction = check_transaction("set a savepoint");
  const Frame& callers = check_use();
  if (callers.on_worker_ || callers.open_children_ > 0 ||
      transaction.nested_scope() != callers.nested_scope_) {
    throw IllegalState{title() + " cannot set a savepoint while it shares the transaction with a worker"};
  }
  return transaction.create_savepoint();
}

void Frame::check_savepoint(Savepoint savepoint) {
  const ScopedTransaction& transaction = check_transaction("use a savepoint");
  transaction.throw_if_aborted();
  if (!transaction.has_savepoint(savepoint)) {
    throw IllegalState{title() +
                       " was given a savepoint that was released or undone, or is another transaction's"};
  }
  const Frame& callers = check_use();
  const Frame* nested = transaction.nested_scope();
  if (callers.on_worker_ || callers.open_children_ > 0 || nested != callers.nested_scope_) {
    throw IllegalState{title() + " cannot use a savepoint while it shares the transaction with a worker"};
  }
  if (nested != nullptr && savepoint <= nested->savepoint_) {
    throw IllegalState{"the savepoint is older than " + nested->title() +
                       "\nhint: end that nested scope first"};
  }
}

Task<> Frame::rollback_to(Savepoint savepoint) {
  check_savepoint(savepoint);
  const std::size_t callbacks = co_await transaction_->rollback_to(savepoint);
  transaction_->throw_if_aborted();
  transaction_->callbacks().complete(callbacks, Outcome::rolled_back, callback_errors_);
  log_callback_errors();
}

Task<> Frame::release(Savepoint savepoint) {
  check_savepoint(savepoint);
  co_await transaction_->release(savepoint);
  transaction_->throw_if_aborted();
}

void Frame::set_rollback_only() {
  check_transaction("roll back");
  rollback_only_ = true;
}

bool Frame::is_rollback_only() const {
  return role_ != Role::none && (rollback_only_ || transaction_->mark() || transaction_->abort_reason());
}

void Frame::call_hook(CallbackList::Hook hook, ScopedTransaction& transaction,
                      std::shared_ptr<Frame> within) {
  const Binding binding{std::move(within)};
  transaction.callbacks().call(hook, callback_errors_);
}

void Frame::log_callback_errors() {
  for (const std::exception_ptr& error : std::exchange(callback_errors_, {})) {
    runtime_->log().error(transaction_->title() + ": a callback threw: " + describe(error));
  }
}

}  // namespace troth::detail
