#pragma once

#include "tools/troth/client.hpp"

namespace troth::command {

/// Looks at the journal and each resource, and creates and changes nothing. Gives a list of objects with
/// "subject", "level" (ok, note or problem), "finding" and "fix".
[[nodiscard]] Json examine(const config::Plan& plan);

}  // namespace troth::command
