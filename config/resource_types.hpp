#pragma once

#include <troth/config.hpp>

namespace troth::config {

/// The adapters that this build has, by their `type`.
[[nodiscard]] std::map<std::string, ResourceType> built_in_types();

}  // namespace troth::config
