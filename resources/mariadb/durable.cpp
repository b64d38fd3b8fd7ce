#include "resources/mariadb/durable.hpp"

#include "base/open_xid.hpp"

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

std::string lock_of(const Xid& xid) { return "CONCAT('troth:', SHA1('" + to_string(xid) + "'))"; }

std::string finishing_statement(const Xid& xid, Ending ending) {
  return (ending == Ending::committed ? "XA COMMIT " : "XA ROLLBACK ") + sql_of(xid);
}

StepResult judge(const Reply& reply, Step step, std::size_t place) {
  // Each statement has its own last word, which comes when the log is synced.
  if (reply.succeeded > place) return StepResult::done();
  const std::exception_ptr error = error_of(reply);
  if (!reply.refused()) return StepResult::unknown(error);
  if (reply.succeeded < place) return StepResult::refused(error);
  // A prepared branch that changed nothing is rolled back when it leaves its session. That is also its
  // commit.
  if (step == Step::finish && reply.error == code::branch_rolled_back) return StepResult::done();
  return proves_no_effect(reply.error) ? StepResult::refused(error) : StepResult::unknown(error);
}

}  // namespace troth::mariadb
