#pragma once

#include "resources/sql/connection.hpp"

#include <troth/task.hpp>

#include <atomic>
#include <optional>

namespace troth::sql {

class Server;

/// Tells a living run from a dead one whose sessions linger, for a journal whose disk may be a clone.
///
/// A run that prepares keeps one idle connection, and opens it again as soon as it is ended. That costs no
/// traffic. Whoever doubts the run ends that session, and sees whether another comes. Thread-safe.
class Presence {
 public:
  explicit Presence(Server& server) : server_(server) {}

  /// Comes before a prepare. The first calls wait a moment for the connection.
  Task<> show();

  /// Nothing if the server cannot tell.
  Task<std::optional<bool>> look_for(RunId run);

 private:
  Task<> keep();

  Server& server_;
  std::atomic<bool> is_kept_ = false;
  Event tried_;
};

}  // namespace troth::sql
