#pragma once

// Whether a scope commits or rolls back, and what its caller is told. Its Role does the work.

#include "coordinator/scopes/frame.hpp"

namespace troth::detail {

Task<> commit(Frame& frame);
/// Never throws. `error` is null if the scope was only asked to roll back.
Task<> rollback(Frame& frame, std::exception_ptr error);
Task<> body_returned(Frame& frame, bool a_failure);
Task<> body_threw(Frame& frame, const Options& options, std::exception_ptr error);
/// Ends the scope as well as it can, from any thread, and in any order.
void abandon(Frame& frame) noexcept;

}  // namespace troth::detail
