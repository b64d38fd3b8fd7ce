#pragma once

#include <cstdio>
#include <cstdlib>

namespace troth::detail {

/// Stops the process, in release builds too. Recovery after a restart is safer than going on.
inline void invariant(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "troth: broken invariant: %s\n", what);
  std::abort();
}

}  // namespace troth::detail
