#include "coordinator/scopes/callers.hpp"

namespace troth::detail {
namespace {

Frame* innermost_of_caller(const ScopeContext& context) {
  return Frame::innermost(innermost_of_thread().get(), context);
}

void refuse_if_shared(Frame& frame, const char* verb) {
  const Frame& callers = check_use(frame);
  if (callers.origin().host == Host::worker || callers.has_children() ||
      callers.is_outside_the_nested_scope()) {
    throw IllegalState{frame.title() + " cannot " + verb +
                       " a savepoint while it shares the transaction with a worker"};
  }
}

}  // namespace

Scope* current_scope(const ScopeContext& context) {
  const Frame* frame = innermost_of_caller(context);
  return frame != nullptr && frame->is_open() ? frame->scope : nullptr;
}

std::size_t transactions_of_caller(const ScopeContext& context) {
  std::size_t count = 0;
  for (Frame* frame = innermost_of_caller(context); frame != nullptr;
       frame = Frame::innermost(frame->previous().get(), context))
    count += frame->as<Owner>() != nullptr ? 1 : 0;
  return count;
}

void refuse_a_threads_scope() {
  const Frame* frame = innermost_of_thread().get();
  if (frame == nullptr || frame->origin().host == Host::coroutine || frame->origin().ender != Ender::caller)
    return;
  if (!frame->is_open() || frame->is_inherited()) return;
  throw IllegalState{frame->title() +
                     " belongs to the thread, so other coroutines would join it while this one waits" +
                     "\nhint: in a coroutine, use troth::async_run or troth::async_begin"};
}

void cancel_this_coroutine() {
  const std::shared_ptr<Frame>& frame = innermost_of_thread();
  if (frame && frame->origin().host == Host::coroutine && !frame->has_ended()) frame->cancel();
}

Frame& check_use(Frame& frame) {
  frame.refuse_if_inherited();
  if (!frame.is_open()) {
    throw IllegalState{frame.title() +
                       ", or a session of it, was used after the scope ended\nhint: start a new scope"};
  }
  Frame* const callers = innermost_of_caller(frame.context());
  const Frame* link = callers;
  while (link != nullptr && link != &frame) link = link->previous().get();
  if (link == nullptr) {
    throw IllegalState{frame.title() +
                       ", or a session of it, was used from another thread or coroutine than its own" +
                       "\nhint: give a worker thread its place with Scope::hand_off"};
  }
  if (&callers->transaction() != &frame.transaction()) {
    throw IllegalState{frame.title() + ", or a session of it, was used while " + callers->title() +
                       " has it suspended\nhint: use the inner scope"};
  }
  return *callers;
}

ScopedTransaction& check_transaction(Frame& frame, const char* action) {
  check_use(frame);
  if (!frame.has_transaction()) {
    throw IllegalState{frame.title() + " has no transaction, so it cannot " + action +
                       "\nhint: ask Scope::has_transaction first, or use propagation required"};
  }
  return frame.transaction();
}

void check_caller_may_end(Frame& frame) {
  if (frame.is_open() && frame.has_children()) {
    throw IllegalState{"scopes ended out of order: " + frame.title() +
                       " still has an inner scope or a worker\nhint: end those first"};
  }
  check_use(frame);
  if (frame.origin().ender == Ender::run) {
    throw IllegalState{frame.title() +
                       " came from `run`, which ends it\nhint: return to commit. To roll back, throw " +
                       "or call Scope::set_rollback_only"};
  }
}

void check_caller_may_set_a_savepoint(Frame& frame) {
  check_transaction(frame, "set a savepoint");
  refuse_if_shared(frame, "set");
}

void check_savepoint(Frame& frame, Savepoint savepoint) {
  const ScopedTransaction& transaction = check_transaction(frame, "use a savepoint");
  transaction.throw_if_aborted();
  if (!transaction.has_savepoint(savepoint)) {
    throw IllegalState{frame.title() +
                       " was given a savepoint that was released or undone, or is another transaction's"};
  }
  refuse_if_shared(frame, "use");
  Frame* nested = check_use(frame).nested_scope();
  if (nested != nullptr && savepoint <= nested->as<Nested>()->savepoint) {
    throw IllegalState{"the savepoint is older than " + nested->title() +
                       "\nhint: end that nested scope first"};
  }
}

}  // namespace troth::detail
