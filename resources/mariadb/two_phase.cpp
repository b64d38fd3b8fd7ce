#include "resources/mariadb/two_phase.hpp"

#include "resources/mariadb/detaching.hpp"
#include "resources/mariadb/durable.hpp"
#include "resources/mariadb/flavour.hpp"

namespace troth::mariadb {
namespace {

/// What a session says of itself after its prepare.
enum Aftermath : std::size_t { session, is_read_only, is_read_only_for_all, engines };

std::exception_ptr refusal_for(const Check& obstacle) {
  return std::make_exception_ptr(ResourceError{obstacle.finding + "\nhint: " + obstacle.fix});
}

}  // namespace

/// Its last statement gives the columns of `Aftermath`.
std::string TwoPhase::preparation(bool counts_engines) const {
  const std::string xid = sql_of(tenure_.context().xid);
  // Recovery must be able to find this session for as long as its prepare may be running.
  std::string first = "GET_LOCK(" + lock_of(tenure_.context().xid) + ", 0)";
  if (tenure_.changed_session()) first += ", " + connection().marking();
  // To keep the number in a variable would cost a reset of the session.
  if (counts_engines) first += ", LAST_INSERT_ID(" + prepares_so_far() + ")";
  return evaluating(first) + "; XA END " + xid + "; " + (detaches_ ? detaching_at_once : "") + "XA PREPARE " +
         xid + "; SELECT CONNECTION_ID(), " + read_only_mode + ", " +
         either("0", "@@global.super_read_only") +
         (counts_engines ? ", " + prepares_so_far() + " - LAST_INSERT_ID()" : "") + " LIMIT 1";
}

Task<sql::Vote> TwoPhase::prepare() {
  const Traits& traits = connection().traits();
  if (traits.obstacle) co_return StepResult::refused(refusal_for(*traits.obstacle));
  if (traits.is_blind_to_innodb)
    detaches_ = !co_await server_.may_drop_a_detached_branch(traits.copies_online, std::chrono::hours{1});
  const bool must_be_logged = exchange_.row_changes().are_certain();
  if (must_be_logged) connection().set_has_insert_id(true);
  const Reply reply = co_await connection().script(preparation(must_be_logged), tenure_.reply_limits());
  // In some versions, a session that has detached its branch has lost its own id until it is reset.
  if (!reply.ok() || (detaches_ && reply.text(Aftermath::session) != connection().id()))
    tenure_.note_changed_session();
  const StepResult result = judge(reply, 2);
  if (!result.is_done()) co_return result;
  if (const std::exception_ptr objection = objection_in(reply, must_be_logged))
    co_return sql::Unfit{objection};
  if (!reply.has_warned) co_return result;
  co_return co_await vote_by_warnings();
}

/// Why a branch that the server has prepared must not commit, if its `Aftermath` shows a reason.
std::exception_ptr TwoPhase::objection_in(const Reply& reply, bool must_be_logged) {
  if (std::exception_ptr lasting = writes_.found_too_late()) return lasting;
  if (!reply.ok()) return must_be_logged ? error_of(reply) : nullptr;
  // MySQL prepares and commits even so, though a switchover counts on no commit coming after that moment. A
  // server that was read-only all along has taken this user's writes, so the user is exempt.
  if (reply.text(Aftermath::is_read_only_for_all) == "1" ||
      (reply.text(Aftermath::is_read_only) == "1" && !connection().was_read_only())) {
    server_.begin_era();
    return std::make_exception_ptr(
        TakesNoWrites{"the server has turned read-only", code::server_is_read_only, "HY000"});
  }
  return must_be_logged && reply.text(Aftermath::engines) == "1" ? refusal_for(filtered_log()) : nullptr;
}

/// For an engine that has transactions and no prepare, such as FederatedX, the server only warns.
Task<sql::Vote> TwoPhase::vote_by_warnings() {
  const Reply warnings = co_await connection().script("SHOW WARNINGS", tenure_.reply_limits());
  if (!warnings.ok()) co_return StepResult::unknown(error_of(warnings));
  for (std::size_t row = 0; row < warnings.result.size(); ++row) {
    const auto number = warnings.result[row][1].as<unsigned>();
    if (number != code::engine_error && number != code::engine_cannot) continue;
    co_return sql::Unfit{
        std::make_exception_ptr(ResourceError{"an engine cannot prepare: " + warnings.text(2, row) +
                                              "\nhint: use only InnoDB tables in this transaction"})};
  }
  co_return StepResult::done();
}

Task<StepResult> TwoPhase::finish(Ending ending, Limits limits) {
  const Xid& xid = tenure_.context().xid;
  std::string sql =
      finishing_statement(xid, ending) + "; " + evaluating("RELEASE_LOCK(" + lock_of(xid) + ")");
  // MariaDB finishes a branch that has left its session only with autocommit on.
  if (detaches_) sql = "SET autocommit = 1; " + sql + "; SET autocommit = 0";
  const Reply reply = co_await connection().script(std::move(sql), limits, Request::Kind::boundary);
  if (!reply.ok()) tenure_.note_changed_session();  // It still has that lock.
  ending_ = ending_in(reply, detaches_ ? 1 : 0, ending, connection().is_mysql()).value_or(Ending::unknown);
  co_return ending_ == ending ? StepResult::done() : StepResult::unknown(error_of(reply));
}

}  // namespace troth::mariadb
