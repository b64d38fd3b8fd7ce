#pragma once

#include <string>
#include <string_view>

namespace troth::mariadb {

/// What the text of one statement says about it.
struct Reading {
  /// Its first word, if it begins or ends a transaction.
  std::string transaction_control;
  /// Whether it may leave something on the connection that outlasts the transaction.
  bool changes_session = false;
  bool names_insert_id = false;  ///< It may set LAST_INSERT_ID() with no word in its reply.
  bool returns_to_savepoint = false;
  /// Whether it frees the user locks by which recovery knows the session.
  bool frees_locks = false;
  /// Whether it may make the server forget to report that the transaction has written.
  bool hides_writes = false;
  /// Whether it may turn unique_checks off.
  bool relaxes_checks = false;
  bool names_a_temporary_table = false;
};

[[nodiscard]] Reading read_sql(std::string_view sql);

}  // namespace troth::mariadb
