#pragma once

// InnoDB shows a commit before its log is on disk. MariaDB also takes a branch off XA RECOVER by then, and
// holds back only the reply. It never syncs a rollback. After a crash such a branch is prepared again, so to
// have seen it gone proves nothing yet. MySQL lists a branch until its ending is synced.

#include "resources/mariadb/server.hpp"

namespace troth::mariadb {

/// Ends when each branch that the server has shown as gone is so for good. `process` is as in Identity, from
/// before the first look. Throws if that has changed, unless it is empty.
Task<> confirm_endings(Server& server, std::string process);

}  // namespace troth::mariadb
