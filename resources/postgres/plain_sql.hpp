#pragma once

// Which statements are safe to keep prepared.
//
// When the server prepares a statement, it fixes the value of each quoted literal and the type of each
// parameter. A plain statement is a SELECT, INSERT, UPDATE or DELETE with no such literal, and with no
// function or type but a few of the server's own. Then only its tables can change what it means, and it
// changes nothing for the statements after it.

#include "resources/postgres/lexer.hpp"

#include <optional>

namespace troth::postgres {

struct Table {
  std::string name;  ///< As it was written.
  const char* lock;  ///< The mode that the statement takes on it.
};

/// In the order of their locks. Nothing if the statement is not plain, or if that is in any doubt.
[[nodiscard]] std::optional<std::vector<Table>> tables_if_plain(const Tokens& statement);

/// Whether it calls a function that may not be the server's own.
[[nodiscard]] bool calls_code(const Tokens& statement);

}  // namespace troth::postgres
