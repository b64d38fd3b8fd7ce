#pragma once

#include "resources/postgres/server.hpp"

namespace troth::postgres {

/// For `troth doctor`.
Task<std::vector<Check>> examine(Server& server);

}  // namespace troth::postgres
