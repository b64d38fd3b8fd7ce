#pragma once

// When a session ends, the server offers its prepared branch to others some time before InnoDB lets go of it.
// An XA COMMIT in between reports success and commits nothing, and the branch keeps its locks until a
// restart.
//
// A user with PROCESS can see when that is over. For one without, no statement tells, so its branches leave
// their session as a part of the prepare, as those of a replica do.
//
// A detached branch has no metadata locks, and an online ALTER of a partitioned table then drops its rows.
// From MariaDB 11.2, so does one that copies any table. There a branch stays in its session after all, and
// Troth asks for PROCESS.
//
// MySQL detaches each branch as a part of its prepare, and keeps its metadata locks until a restart. That is
// the setting xa_detach_on_prepare. Without it MySQL has the same gap, so Troth prepares nothing then.

#include "resources/mariadb/server.hpp"

namespace troth::mariadb {

/// Goes before XA PREPARE. The branch is detached when that ends.
inline constexpr const char* detaching_at_once = "SET STATEMENT pseudo_slave_mode = 1 FOR ";

/// Whether InnoDB shows no prepared branch that belongs to a session which is ending. Nothing without
/// PROCESS.
Task<std::optional<bool>> all_have_detached(Server& server);

}  // namespace troth::mariadb
