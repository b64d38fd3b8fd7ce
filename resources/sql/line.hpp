#pragma once

#include <troth/task.hpp>

#include <sys/types.h>

namespace troth::sql {

/// A connection's socket, as another thread may look after it.
///
/// TCP_USER_TIMEOUT drops a connection whose host has vanished with a request on its way. But Linux also
/// drops one whose host is well and does not read, as when it waits for a lock in the middle of a long
/// pipeline.
class Line {
 public:
  Line() = default;
  explicit Line(int socket);

  /// Zero if it has none.
  [[nodiscard]] Duration timeout() const { return Duration{timeout_}; }
  /// Lifts the timeout while the host answers that it has no room, and sets it again otherwise.
  /// A socket whose request has not waited long is left alone, since its own thread may be closing it.
  void spare_if_healthy(Deadline waiting_since);

 private:
  int socket_ = -1;
  ino_t inode_ = 0;  // The client library may close the socket, and another may get its number.
  unsigned timeout_ = 0;
  bool is_lifted_ = false;
};

}  // namespace troth::sql
