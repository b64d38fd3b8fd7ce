#pragma once

#include <troth/manager.hpp>

#include <string>

namespace bench {

struct Load {
  int clients = 1;
  troth::Duration length{};
};

/// Each gives one line of JSON.

/// Scopes that touch no resource, beside a plain call that takes a mutex.
[[nodiscard]] std::string empty(troth::Manager& manager, const Load& load);

/// Moves 1 from a random account on resource "a" to the same account on "b".
[[nodiscard]] std::string transfer(troth::Manager& manager, const Load& load);

}  // namespace bench
