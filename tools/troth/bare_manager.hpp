#pragma once

#include "config/plan.hpp"

namespace troth::command {

/// Has no journal and no resource yet. So resources can be built whether the real journal is missing, locked
/// or damaged.
[[nodiscard]] Manager bare_manager(const config::Plan& plan);

}  // namespace troth::command
