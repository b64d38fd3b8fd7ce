#pragma once

#include <troth/task.hpp>

namespace troth::detail {

/// The time of day, as the journal keeps it.
inline std::chrono::sys_time<Duration> timestamp() {
  return std::chrono::floor<Duration>(std::chrono::system_clock::now());
}

}  // namespace troth::detail
