#pragma once

#include <stdexcept>

namespace simulation {

/// A simulated history has broken a rule.
struct Violation : std::runtime_error {
  using runtime_error::runtime_error;
};

}  // namespace simulation
