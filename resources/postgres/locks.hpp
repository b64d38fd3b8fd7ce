#pragma once

#include "resources/postgres/server.hpp"

namespace troth::postgres {

struct LockWait {
  std::string waiter;
  std::string holder;  ///< A session, or else the id of a prepared transaction.
  bool is_prepared;
  std::string cluster;
};

/// Who waits for whose locks in the database.
Task<std::vector<LockWait>> lock_waits(Server& server);

/// The name of a session in Waits.
[[nodiscard]] std::string session_name(const Identity& identity, int process);

}  // namespace troth::postgres
