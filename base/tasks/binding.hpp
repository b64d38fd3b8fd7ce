#pragma once

#include <troth/scope.hpp>

namespace troth::detail {

/// The scope that this thread is in, or null. A Binding replaces it for a while.
[[nodiscard]] std::shared_ptr<Frame>& innermost_of_thread();

}  // namespace troth::detail
