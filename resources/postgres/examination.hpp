#pragma once

#include "resources/postgres/server.hpp"

namespace troth::postgres {

/// For `troth doctor`.
Task<std::vector<Check>> examine(Server& server);

/// The settings that make transactions fail or break a promise, and that Troth cannot override. For
/// Scan::warnings.
Task<std::vector<std::string>> warnings_of(Server& server);

}  // namespace troth::postgres
