#pragma once

// A parameter in a query's columns may pass through a table that the server derives, as for a subquery, a
// UNION or a GROUP BY. The server may give it a type there that does not hold the value, and then changes the
// value with no error. Beside a constant of its kind and size, it gets the type of a literal. A CAST would
// not do, since that overrides a column's collation.

#include <troth/sql.hpp>

#include <optional>

namespace troth::mariadb {

/// Puts an IF with such a constant around each question mark that needs one. `has_escapes` says whether a
/// backslash in a string is one.
///
/// MySQL takes such a parameter for 16,383 characters of text, and so it does with bytes wherever no column
/// gives their type. MariaDB cuts text of over 65,535 bytes in a UNION, and takes short bytes for equal where
/// it groups.
void give_types_to_parameters(Statement& statement, bool is_mysql, bool has_escapes);

/// MariaDB gives a parameter in a VALUES list that is not an INSERT's no room at all, whatever its kind. This
/// says why the statement must not run there.
[[nodiscard]] std::optional<std::string> flaw_in_a_values_list(const Statement& statement);

}  // namespace troth::mariadb
