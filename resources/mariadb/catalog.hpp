#pragma once

// Searches among the server's tables.
//
// MariaDB does not let a session that holds a lock, as each of Troth's does, wait for a table whose
// definition is being changed. It leaves that table out of information_schema, with only a warning.

#include "resources/mariadb/reply.hpp"

namespace troth::mariadb {

/// Scripts, whose reply is for `sighting_in`.
namespace search_for {
/// One whose engine has no transactions, in any database of the user's.
[[nodiscard]] std::string a_lasting_table();
[[nodiscard]] std::string a_partitioned_table();
/// In the session's own database: a lasting one, or one with a FULLTEXT index.
[[nodiscard]] std::string a_table_unfit_for_batches();
/// In that database too. It needs PROCESS, and then sees the tables that the user has no right to.
[[nodiscard]] std::string any_full_text_index(bool is_mysql);
}  // namespace search_for

enum class Sighting {
  none,
  found,
  hidden,  ///< Some table was left out, or the search failed.
};

[[nodiscard]] Sighting sighting_in(const Reply& reply);

}  // namespace troth::mariadb
