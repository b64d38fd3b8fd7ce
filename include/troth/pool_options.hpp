#pragma once

#include <troth/task.hpp>

#include <cstddef>

namespace troth {

/// How a SQL resource uses its connections.
struct PoolOptions {
  /// The most connections that transactions use. Recovery opens up to four of its own.
  std::size_t pool = 16;
  /// How long a transaction waits for a free connection, before it gets ResourceError.
  Duration pool_wait = std::chrono::seconds{10};
  /// How long the server may take to answer a prepare, commit or rollback. Statements have no such limit:
  /// give the scope a timeout.
  Duration reply_timeout = std::chrono::seconds{30};
  /// How many statements each connection keeps prepared. With 0, none.
  std::size_t statement_cache = 256;
};

}  // namespace troth
