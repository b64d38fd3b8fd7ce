#pragma once

#include <troth/check.hpp>

#include <optional>

namespace troth::mariadb {

/// What a connection has found that the server does, and lets its user do.
struct Traits {
  /// This is MariaDB, and the user lacks PROCESS.
  bool is_blind_to_innodb = false;
  /// This is MySQL, and the user may not see what its binary log leaves out. See binary_log.hpp.
  bool is_blind_to_filters = false;
  /// Its binary log may lack a branch with no warning: for that reason, or because it closes at an error.
  bool may_skip_the_log = false;
  /// An ALTER TABLE that copies lets others write meanwhile. See detaching.hpp.
  bool copies_online = false;
  /// This is MySQL. See detaching.hpp.
  bool detaches_at_prepare = false;
  /// It was started with innodb_force_recovery or innodb_read_only.
  bool is_being_salvaged = false;
  bool is_encrypted = false;
  /// Why no branch may be prepared.
  std::optional<Check> obstacle{};
};

[[nodiscard]] inline Check salvage() {
  return {
      Check::Level::problem,
      "innodb_force_recovery or innodb_read_only is on, so its word on a prepared branch is no proof",
      "start the server without them. If it was the first, and a transaction was unfinished, check its data"};
}

}  // namespace troth::mariadb
