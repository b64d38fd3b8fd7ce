#pragma once

// What the text or the command tag of a statement says about it.

#include "resources/postgres/plain_sql.hpp"

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace troth::postgres {

struct Reading {
  /// The first words of a statement that begins or ends a transaction. Empty if there is none.
  std::string transaction_control{};
  /// Whether it may leave something on the connection that outlasts the transaction.
  bool changes_session = false;
  /// Whether a query after it would take the transaction's snapshot before the user means to.
  bool precedes_snapshot = false;
  /// Whether later statements of the transaction may lack a right that the connection has.
  bool restricts = false;
  bool forbids_writes = false;  ///< It may make the transaction read-only.
  bool copies_with_client = false;
  bool returns_to_savepoint = false;
  /// Whether it reads or changes rows, and so commits only with its transaction.
  bool is_query = false;
  /// Whether it is of a kind that waits for the locks of rows or tables.
  bool takes_locks = false;
  /// Whether it certainly leaves something on the session, for later statements to use.
  bool sets_session = false;
  /// Whether it calls a function that may not be the server's own.
  bool calls_code = false;
  bool asks_for_last_number = false;  ///< By lastval().
  /// Those that it names, if it is plain. See plain_sql.hpp.
  std::optional<std::vector<Table>> tables{};
};

/// The text may hold several statements.
[[nodiscard]] Reading read_sql(std::string_view sql);

/// Some writes assign no transaction id: NOTIFY, and one through a foreign table.
[[nodiscard]] bool is_write_tag(std::string_view tag);

}  // namespace troth::postgres
