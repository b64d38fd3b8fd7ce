#pragma once

#include "resources/postgres/connection.hpp"

#include <troth/semaphore.hpp>

namespace troth::postgres {

class Server;

/// Finds out whether a pooler keeps a session for its client between transactions, which it does not say.
/// Thread-safe.
///
/// One that shares sessions gives a client another, or gives two clients the same. Several poolers may stand
/// behind one address, so it takes several clients for two to meet.
class PoolingTest {
 public:
  explicit PoolingTest(Server& server) : server_(server) {}

  /// An answer serves for some minutes.
  Task<bool> keeps_sessions(Connection& own, Limits limits);

 private:
  Task<bool> try_with_others(Connection& own, Limits limits);

  Server& server_;
  Semaphore turn_{1};
  bool keeps_ = false;  // These two need the turn.
  Deadline holds_until_{};
};

}  // namespace troth::postgres
