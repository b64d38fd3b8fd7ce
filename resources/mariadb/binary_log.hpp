#pragma once

// With a binary log, MySQL counts a branch as prepared only if that log has it. One whose writes were all
// kept out of the log is rolled back when the server next starts, and leaves no trace. So Troth prepares
// nothing on a server that may keep writes out.

#include "resources/mariadb/reply.hpp"

namespace troth::mariadb {

/// It needs REPLICATION CLIENT.
[[nodiscard]] const char* question_for_filters(unsigned long server_version);
/// Whether the answer shows a filter that may match a table of the user's.
[[nodiscard]] bool shows_a_filter(const Reply& answer);

inline constexpr const char* filtered_log =
    "the binary log leaves writes out, and a restart would drop a prepared branch that has only such writes"
    "\nhint: remove binlog-do-db and binlog-ignore-db, and leave sql_log_bin on. Filter on the replicas";

}  // namespace troth::mariadb
