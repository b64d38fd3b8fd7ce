#pragma once

#include <troth/config.hpp>
#include <troth/credentials.hpp>

namespace troth::config {

/// The adapters that this build has, by their `type`.
[[nodiscard]] std::map<std::string, ResourceType> built_in_types();

/// Of a database. Empty if its url has them.
[[nodiscard]] CredentialSource read_credentials(Settings& settings);

}  // namespace troth::config
