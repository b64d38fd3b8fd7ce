#pragma once

#include <troth/mariadb.hpp>

namespace troth::mariadb {

/// The server's error numbers, and the client library's.
namespace code {
inline constexpr unsigned record_changed = 1020;
inline constexpr unsigned disk_full = 1021;
inline constexpr unsigned engine_error = 1030;
inline constexpr unsigned engine_cannot = 1031;
inline constexpr unsigned access_denied = 1045;
inline constexpr unsigned shutting_down = 1053;
inline constexpr unsigned no_such_session = 1094;
inline constexpr unsigned may_not_kill = 1095;
inline constexpr unsigned table_full = 1114;
inline constexpr unsigned table_denied = 1142;
inline constexpr unsigned engine_lacks_it = 1178;
inline constexpr unsigned lock_wait_timeout = 1205;
inline constexpr unsigned deadlock = 1213;
inline constexpr unsigned no_privilege = 1227;
inline constexpr unsigned server_is_read_only = 1290;
inline constexpr unsigned cannot_be_prepared = 1295;
inline constexpr unsigned no_such_branch = 1397;
inline constexpr unsigned wrong_branch_state = 1399;
inline constexpr unsigned branch_error = 1401;
inline constexpr unsigned branch_rolled_back = 1402;
inline constexpr unsigned too_many_statements = 1461;
inline constexpr unsigned branch_timed_out = 1613;
inline constexpr unsigned branch_deadlocked = 1614;
inline constexpr unsigned table_skipped = 1684;
inline constexpr unsigned transaction_is_read_only = 1792;
inline constexpr unsigned running_read_only = 1836;
inline constexpr unsigned session_killed = 1927;
inline constexpr unsigned connection_lost = 2013;
inline constexpr unsigned tls_failed = 2026;
inline constexpr unsigned mysql_hook_failed = 3100;
inline constexpr unsigned needs_tls = 3159;
inline constexpr unsigned mysql_session_killed = 3169;
inline constexpr unsigned mysql_lock_is_taken = 3572;  // With NOWAIT, where MariaDB has lock_wait_timeout.
inline constexpr unsigned mysql_idle_too_long = 4031;
inline constexpr unsigned mysql_over_global_memory = 4081;
inline constexpr unsigned mysql_over_session_memory = 4082;
inline constexpr unsigned mysql_temporary_table_in_xa = 4091;

[[nodiscard]] constexpr bool ends_the_branch(unsigned error) {
  return error == deadlock || error == branch_deadlocked || error == branch_timed_out ||
         error == wrong_branch_state;
}

/// The binary log's cache, the table of locks or the undo log is full, or a statement's time is up. Or MySQL,
/// for the sake of GTIDs, refuses a write because of the writes before it.
[[nodiscard]] constexpr bool is_a_limit_of_the_transaction(unsigned error) {
  return error == 1197 || error == 1206 || error == 1637 || error == 1713 || error == 1785 || error == 3024;
}
}  // namespace code

/// The server has refused a write as read-only, in a scope that is not.
class TakesNoWrites : public MariaDbError {
 public:
  using MariaDbError::MariaDbError;
};

/// The answer to a statement, or to several that were sent together. Those after an error do not run.
struct Reply {
  [[nodiscard]] bool ok() const { return error == 0 && !flaw; }
  /// Whether the server refused a statement, and lives on.
  [[nodiscard]] bool refused() const {
    return !ok() && error / 1000 != 2 && error != code::shutting_down && error != code::session_killed;
  }
  /// Empty for NULL.
  [[nodiscard]] std::string text(std::size_t column = 0, std::size_t row = 0) const {
    return result[row][column].as<std::optional<std::string>>().value_or("");
  }

  unsigned error = 0;
  std::string sqlstate{};
  std::string message{};
  bool takes_no_writes = false;
  std::exception_ptr flaw{};       ///< What Troth itself has against the statement, or against its effect.
  bool has_wrong_count = false;    ///< The flaw is only that it changed another number of rows.
  std::size_t succeeded = 0;       ///< How many of the statements.
  unsigned warnings = 0;           ///< Of the last of those.
  bool has_warned = false;         ///< Any of them.
  SqlResult result{};              ///< The first that has rows.
  std::uint64_t updated_rows = 0;  ///< For an UPDATE: how many of the rows that it found now differ.
  bool had_rows = false;
  /// The transaction's Flags have changed, in a reply that has no room for them. MySQL does not say so, and
  /// sends them with the next reply that has.
  bool flags_were_lost = false;
};

[[nodiscard]] inline std::exception_ptr error_of(const Reply& reply) {
  if (reply.flaw) return reply.flaw;
  if (reply.takes_no_writes)
    return std::make_exception_ptr(TakesNoWrites{reply.message, reply.error, reply.sqlstate});
  return std::make_exception_ptr(MariaDbError{reply.message, reply.error, reply.sqlstate});
}

}  // namespace troth::mariadb
