#include "resources/mariadb/durable.hpp"

#include "base/open_xid.hpp"
#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

/// Any other error, such as one for a kill or a timeout, may have come when the step was already over.
bool proves_no_effect(unsigned error) {
  return error == code::branch_rolled_back || error == code::branch_timed_out ||
         error == code::branch_deadlocked || error == code::deadlock || error == code::server_is_read_only ||
         error == code::no_such_branch;
}

}  // namespace

std::string sql_of(const Xid& xid) {
  // These statements take no parameter. An Xid's text has no character that needs quoting.
  const detail::OpenXid parts{xid};
  return "'" + parts.global + "','" + parts.branch + "'," + std::to_string(detail::OpenXid::format);
}

/// MySQL's names have at most 64 characters, and its SHA1 is optional.
std::string lock_of(const Xid& xid) {
  return "CONCAT('troth:', " + either("SHA1(", "SHA2(") + " '" + to_string(xid) + "' " +
         either(")", ", 224)") + ")";
}

std::string finishing_statement(const Xid& xid, Ending ending) {
  return (ending == Ending::committed ? "XA COMMIT " : "XA ROLLBACK ") + sql_of(xid);
}

StepResult judge(const Reply& reply, std::size_t place) {
  // Each statement has its own last word, which comes when the log is synced.
  if (reply.succeeded > place) return StepResult::done();
  const std::exception_ptr error = error_of(reply);
  if (!reply.refused()) return StepResult::unknown(error);
  if (reply.succeeded < place) return StepResult::refused(error);
  return proves_no_effect(reply.error) ? StepResult::refused(error) : StepResult::unknown(error);
}

std::optional<Ending> ending_in(const Reply& reply, std::size_t place, Ending intent, bool is_mysql) {
  if (judge(reply, place).is_done()) return intent;
  if (reply.succeeded < place || reply.error != code::branch_rolled_back) return std::nullopt;
  // MariaDB rolls back a prepared branch that changed nothing when it leaves its session. That is also its
  // commit. MySQL commits such a branch, so there this error means what it says.
  return is_mysql ? Ending::rolled_back : intent;
}

}  // namespace troth::mariadb
