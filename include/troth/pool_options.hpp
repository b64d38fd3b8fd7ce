#pragma once

#include <troth/credentials.hpp>
#include <troth/task.hpp>

#include <cstddef>

namespace troth {

/// How a SQL resource uses its connections.
struct PoolOptions {
  /// The most connections that transactions use. Recovery opens up to four of its own.
  std::size_t pool = 16;
  /// How long a transaction waits for a free connection, before it gets Unavailable.
  Duration pool_wait = std::chrono::seconds{10};
  /// How long the server may take to answer a prepare, commit or rollback. Statements have no such limit:
  /// give the scope a timeout.
  Duration reply_timeout = std::chrono::seconds{30};
  /// How many statements each connection keeps prepared. With 0, none. It changes no result.
  std::size_t statement_cache = 256;
  /// A connection is closed at this age, less a random part of up to a tenth, but never while it is in use.
  /// With 0, it has no limit.
  Duration max_lifetime = std::chrono::minutes{30};
  /// A connection is closed when nobody has used it for this long. With 0, it stays.
  Duration idle_timeout = std::chrono::minutes{10};
  /// If set, it overrides the url's user and password.
  CredentialSource credentials{};
  /// For PostgreSQL behind a pooler: whether that is in session mode. By default Troth finds out by trying.
  std::optional<bool> pooler_keeps_sessions{};
};

}  // namespace troth
