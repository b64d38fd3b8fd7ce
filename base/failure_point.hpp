#pragma once

#include <string_view>

#ifdef TROTH_FAILURE_POINTS
#include <atomic>
#include <csignal>
#include <cstdlib>
#include <string>
#endif

namespace troth::detail {

/// Names a moment next to a durable step, such as "after record_decision". In a build for the tests, the
/// process stops itself at the one that TROTH_STOP_AT names, so that a test can strike. In any other
/// build this is empty.
inline void failure_point([[maybe_unused]] std::string_view moment, [[maybe_unused]] std::string_view step) {
#ifdef TROTH_FAILURE_POINTS
  static const char* const wanted = std::getenv("TROTH_STOP_AT");
  static std::atomic<bool> reached = false;
  if (wanted != nullptr && std::string{moment}.append(" ").append(step) == wanted &&
      !reached.exchange(true)) {
    std::raise(SIGSTOP);
  }
#endif
}

}  // namespace troth::detail
