#pragma once

#include "resources/sql/connection.hpp"

#include <troth/task.hpp>

#include <atomic>
#include <mutex>
#include <optional>

namespace troth::sql {

class Server;

/// Tells a living run from a dead one whose sessions linger, for a journal whose disk may be a clone.
///
/// A run that prepares keeps one idle connection, and opens it again as soon as it is ended. That costs no
/// traffic. Whoever doubts the run ends that session, and sees whether another comes. Thread-safe.
class Presence {
 public:
  Presence(Server& server, bool has_peers) : server_(server), has_peers_(has_peers) {}

  /// Comes before a prepare. It waits a moment for the connection, if there is none.
  Task<> show();
  /// The server has answered. One that went down is not called until then, or until the next prepare.
  void resume();

  /// Nothing if the server cannot tell.
  Task<std::optional<bool>> look_for(RunId run);

 private:
  /// Gives what is set once the connection has been tried.
  Event start();
  Task<> keep(Event tried);

  Server& server_;
  bool has_peers_;
  std::atomic<bool> is_needed_ = false;
  std::mutex mutex_;
  bool is_kept_ = false;
  Deadline not_before_{};
  Event tried_;
};

}  // namespace troth::sql
