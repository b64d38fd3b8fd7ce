#pragma once

// Which scope a caller is in, and what it may do there. A refusal is an IllegalState.

#include "coordinator/scopes/frame.hpp"

namespace troth::detail {

[[nodiscard]] Scope* current_scope(const ScopeContext& context);
/// How many of the open transactions cannot end until this thread returns to them.
[[nodiscard]] std::size_t transactions_of_caller(const ScopeContext& context);
/// Refuses a coroutine that is about to wait inside a scope of the thread's.
void refuse_a_threads_scope();
/// Aborts the transaction of the coroutine that is running on this thread.
void cancel_this_coroutine();

/// Refuses unless the caller may use the scope. Returns the caller's innermost frame.
Frame& check_use(Frame& frame);
/// As check_use, and it must have a transaction.
ScopedTransaction& check_transaction(Frame& frame, const char* action);
void check_caller_may_end(Frame& frame);
void check_caller_may_set_a_savepoint(Frame& frame);
void check_savepoint(Frame& frame, Savepoint savepoint);

}  // namespace troth::detail
