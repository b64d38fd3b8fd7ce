#pragma once

#include "resources/postgres/server.hpp"

namespace troth::postgres {

/// For `troth doctor`.
Task<std::vector<Check>> examine(Server& server);

/// For sql::Server::scan.
Task<std::vector<Check>> examine_vitals(Server& server);

}  // namespace troth::postgres
