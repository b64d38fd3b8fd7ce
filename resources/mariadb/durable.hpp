#pragma once

// The statements of each durable step, and the one place where a reply to them becomes a verdict.

#include "resources/mariadb/reply.hpp"
#include "resources/sql/step_result.hpp"

namespace troth::mariadb {

using sql::StepResult;

/// As the XA statements take it.
[[nodiscard]] std::string sql_of(const Xid& xid);
/// The user lock that a session holds from before it prepares that branch until it has finished it, as an SQL
/// expression.
[[nodiscard]] std::string lock_of(const Xid& xid);
/// XA COMMIT or XA ROLLBACK.
[[nodiscard]] std::string finishing_statement(const Xid& xid, Ending ending);

/// The step is the statement of the script that has `place` others before it.
StepResult judge(const Reply& reply, std::size_t place);
/// The same for a `finishing_statement`: how the branch has ended, if the reply proves that.
[[nodiscard]] std::optional<Ending> ending_in(const Reply& reply, std::size_t place, Ending intent,
                                              bool is_mysql);

}  // namespace troth::mariadb
