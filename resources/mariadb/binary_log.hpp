#pragma once

// With a binary log, MySQL counts a branch as prepared only if that log has it. One whose writes were all
// kept out of the log is rolled back when the server next starts, and leaves no trace. So Troth prepares
// nothing on a server that may keep writes out. Where the user may not see the filters, it watches each
// branch.

#include "resources/mariadb/reply.hpp"

namespace troth::mariadb {

/// It needs REPLICATION CLIENT.
[[nodiscard]] const char* question_for_filters(unsigned long server_version);
/// If the answer shows a filter that may match a table of the user's, or a log that has closed itself.
[[nodiscard]] std::optional<Check> gap_shown_by(const Reply& answer);

[[nodiscard]] Check filtered_log();

/// An expression for how often the session has asked an engine to prepare. XA PREPARE asks InnoDB, and the
/// binary log too if that has any of the branch.
[[nodiscard]] std::string prepares_so_far();

/// Knows whether a branch has changed a row for certain. One that has not is rightly missing from the log.
class RowChanges {
 public:
  /// Takes in a statement that has succeeded.
  void hear(std::string_view sql, const Reply& reply);
  /// For a return to a savepoint.
  void forget() { are_certain_ = false; }
  [[nodiscard]] bool are_certain() const { return are_certain_; }

 private:
  bool are_certain_ = false;
};

}  // namespace troth::mariadb
