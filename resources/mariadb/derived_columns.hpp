#pragma once

// Where a parameter makes a column of a table that the statement derives, the server may pick a type that is
// too small for the value. It then cuts the value to fit, with no error.
//
// On MySQL, such a column of a subquery or of a UNION holds 65,535 bytes of UTF-8. On MariaDB, that of a
// UNION holds as much text, and that of a VALUES list outside an INSERT holds nothing.

#include <troth/sql.hpp>

#include <optional>

namespace troth::mariadb {

/// Why the statement must not run, with the CAST that mends it. `has_passed` says that it has run before with
/// values of the same kinds, which saves a look at its text.
[[nodiscard]] std::optional<std::string> value_that_would_be_cut(const Statement& statement, bool is_mysql,
                                                                 bool has_passed);

}  // namespace troth::mariadb
