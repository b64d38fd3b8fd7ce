#pragma once

// How a step is made durable, and the one place where a conversation about it becomes a verdict.
//
// The server waits for the disk and the synchronous standby only if synchronous_commit says so. If that wait
// is cut short it still reports success, with a warning that client_min_messages can hide. A role, a database
// or the user's SQL may have changed both settings. So each step sets them for its own transaction.

#include "resources/postgres/connection.hpp"
#include "resources/sql/step_result.hpp"

#include <troth/decision.hpp>

namespace troth::postgres {

using sql::StepResult;

/// The last statement of a transaction that must be durable.
struct Seal {
  [[nodiscard]] static Request request();
  [[nodiscard]] static Seal from(const Reply& reply);

  std::string transaction_id{};  ///< The server's own. Empty if it has assigned none.
  bool has_standby = false;
  bool was_needed = false;  ///< The settings did not promise enough without it.
};

/// Makes its transaction write to the log, if what the server has shown so far may not be durable. Once that
/// has committed, all of it is.
[[nodiscard]] Request confirmation(const Connection& connection);

/// `step` is the request that commits or prepares. With the number of requests, it is the implicit commit
/// after the last. The transaction must have had a seal or a confirmation. If the result is unconfirmed, a
/// later confirmation settles it.
StepResult judge(const Connection& connection, const std::vector<Request>& requests,
                 const Conversation& conversation, std::size_t step);

/// COMMIT PREPARED or ROLLBACK PREPARED, which can be in no transaction, and so can have no seal.
struct Finish {
  enum class As { this_role, its_owner };
  /// `seal` is from the prepare, and null if that is not known. `sweep` follows, and may be empty.
  static Task<Finish> send(Connection& connection, Xid xid, Ending ending, const Seal* seal, As role,
                           Limits limits, std::vector<Request> sweep);

  StepResult result;
  std::string sqlstate;  ///< Of a refusal, of the step or of the role that it needs.
};

}  // namespace troth::postgres
