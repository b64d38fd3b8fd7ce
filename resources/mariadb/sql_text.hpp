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
  /// Whether a reset of the connection may not undo that.
  bool outlasts_reset = false;
  bool returns_to_savepoint = false;
};

[[nodiscard]] Reading read_sql(std::string_view sql);

}  // namespace troth::mariadb
