#pragma once

// A parameter in a query's columns may pass through a table that the server derives, as for a subquery, a
// UNION or a GROUP BY. The server may give it a type there that does not hold the value, and then changes the
// value with no error. A CAST gives it the type that a literal would have.

#include <troth/sql.hpp>

#include <optional>

namespace troth::mariadb {

/// Puts a CAST around each question mark that needs one. Throws IllegalState if it cannot tell where they
/// are.
///
/// MySQL takes such a parameter for 16,383 characters of text. MariaDB cuts text of over 65,535 bytes in a
/// UNION, and takes short bytes for equal where it groups.
void cast_what_would_change(Statement& statement, bool is_mysql);

/// MariaDB gives a parameter in a VALUES list that is not an INSERT's no room at all, whatever its kind. This
/// says why the statement must not run there.
[[nodiscard]] std::optional<std::string> flaw_in_a_values_list(const Statement& statement);

}  // namespace troth::mariadb
