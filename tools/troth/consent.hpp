#pragma once

// What every manual action needs.

#include "tools/troth/commands.hpp"

namespace troth::command {

/// Says what will happen, and asks unless the arguments answer.
[[nodiscard]] bool has_consent(const Arguments& arguments, const std::string& preview);
[[nodiscard]] Output declined();

/// Adds who and why, for `troth history`.
[[nodiscard]] Json with_warrant(Json request, const Arguments& arguments);

}  // namespace troth::command
