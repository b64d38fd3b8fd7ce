#include "resources/postgres/durable.hpp"

#include <algorithm>

namespace troth::postgres {
namespace {

std::string names_a_standby() { return "pg_catalog.current_setting('synchronous_standby_names') <> ''"; }

/// With remote_write, the standby has not synced it.
std::string settings_are_weak() {
  return "(pg_catalog.current_setting('synchronous_commit') NOT IN ('on', 'remote_apply')"
         " OR pg_catalog.current_setting('client_min_messages') = 'error')";
}

/// Null if there was no need.
std::string strengthen_settings() {
  return "CASE WHEN " + settings_are_weak() +
         " THEN pg_catalog.set_config('client_min_messages', 'warning', true) || pg_catalog.set_config("
         "'synchronous_commit', CASE pg_catalog.current_setting('synchronous_commit')"
         " WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true) END";
}

/// A cancel, a timeout or the server's own trouble can be reported when the step is already over.
bool may_follow_success(const Reply& error) {
  return error.sqlstate() == "55P03" ||
         sql::is_one_of(error.sqlstate().substr(0, 2), {"08", "53", "54", "57", "58", "XX"});
}

bool has_taken_effect(const Conversation& conversation, std::size_t step) {
  const std::vector<Reply>& replies = conversation.replies;
  // For a transaction that had failed, the server rolls back, and reports no error.
  if (step < replies.size()) return replies[step].ok() && replies[step].tag() != "ROLLBACK";
  return conversation.is_whole && !conversation.afterword.refused() &&
         std::ranges::all_of(replies, &Reply::ok);
}

StepResult missed_standby(const Connection& connection) {
  return StepResult::unconfirmed(std::make_exception_ptr(
      Unavailable{"the synchronous standby of " + connection.address() +
                  " has not confirmed the commit\nhint: start one, or clear synchronous_standby_names"}));
}

}  // namespace

Request Seal::request() {
  // Never freed, because a static manager may commit after `main` has returned.
  static const auto* const sql = new std::string{"SELECT pg_catalog.pg_current_xact_id_if_assigned(), " +
                                                 names_a_standby() + ", " + strengthen_settings()};
  return Request::cached(*sql);
}

Seal Seal::from(const Reply& reply) { return {reply.text(0), reply.text(1) == "t", !reply.text(2).empty()}; }

Request confirmation(const Connection& connection) {
  // Only a transaction that wrote to the log waits, and a logical message is a write that needs no table.
  const std::string write = "pg_catalog.pg_logical_emit_message(true, 'troth', ''), " + strengthen_settings();
  if (connection.rights().allow(Need::confirmation))
    return Request{"SELECT " + write + " WHERE " + may_show_the_undurable()};
  // A query needs the right to each of its functions, even to one that it does not call. This fails only if
  // there is something to confirm.
  return Request{"DO $$ BEGIN IF " + may_show_the_undurable() + " THEN PERFORM " + write +
                 "; END IF; END $$"};
}

StepResult judge(const Connection& connection, const std::vector<Request>& requests,
                 const Conversation& conversation, std::size_t step) {
  const bool has_effect = has_taken_effect(conversation, step);
  if (!conversation.is_whole)
    return has_effect ? StepResult::unconfirmed(connection.loss()) : StepResult::unknown(connection.loss());

  const std::vector<Reply>& replies = conversation.replies;
  const auto failed =
      static_cast<std::size_t>(std::ranges::find_if(replies, &Reply::refused) - replies.begin());
  const Reply& first_error = failed < replies.size() ? replies[failed] : conversation.afterword;
  const std::exception_ptr error =
      first_error.refused()
          ? connection.error_of(first_error, requests[std::min(failed, requests.size() - 1)].statement.sql)
          : nullptr;

  if (has_effect) {
    if (conversation.has_standby_warning) return missed_standby(connection);
    if (conversation.was_cancelled) {
      return StepResult::unconfirmed(std::make_exception_ptr(
          ResourceError{connection.address() + " answered only when it was cancelled"}));
    }
    return error ? StepResult::unconfirmed(error) : StepResult::done();
  }
  const Reply& own = step < replies.size() ? replies[step] : conversation.afterword;
  if (own.refused() && (conversation.was_cancelled || may_follow_success(own)))
    return StepResult::unknown(error);
  return StepResult::refused(
      error ? error
            : std::make_exception_ptr(ResourceError{"the server rolled back, after an earlier error"}));
}

Task<Finish> Finish::send(Connection& connection, Xid xid, Ending ending, const Seal* seal, As role,
                          Limits limits, std::vector<Request> sweep) {
  std::vector<Request> batch;
  if (connection.is_in_transaction()) batch.emplace_back("END");
  // A pooler may give the session away at each Sync, so none comes while the role is changed.
  if (role == As::its_owner) {
    batch.emplace_back("BEGIN");
    batch.emplace_back(Statement{
        "SELECT pg_catalog.set_config('role', owner, false) FROM pg_catalog.pg_prepared_xacts WHERE gid = $1",
        to_string(xid)});
    batch.emplace_back("END");
  }
  const std::size_t step = batch.size();
  // These take no parameter. An Xid's text has no character that needs quoting.
  batch.emplace_back(sql::joined(
      {ending == Ending::committed ? "COMMIT PREPARED '" : "ROLLBACK PREPARED '", to_string(xid), "'"}));
  batch.back().is_a_command = true;

  // The server always syncs these, so the settings matter only for a standby. The session's own apply.
  const bool may_have_standby = seal == nullptr || seal->has_standby;
  const bool confirms = may_have_standby && seal != nullptr && seal->was_needed;
  const bool asks = may_have_standby && !confirms;
  if (confirms) batch.push_back(confirmation(connection));
  if (asks) batch.emplace_back("SELECT WHERE " + names_a_standby() + " AND " + settings_are_weak());
  if (role == As::its_owner) {
    batch.emplace_back("RESET ROLE");
    batch.emplace_back("RESET ROLE", true);  // After an error.
  }

  const bool cleans_up = role == As::its_owner || !sweep.empty();
  // It would undo what the confirmation has set, before that commits.
  if (confirms && !sweep.empty()) sweep.front().stands_alone = true;
  std::ranges::move(sweep, std::back_inserter(batch));

  const Conversation conversation = co_await connection.converse(batch, limits);
  if (cleans_up && !conversation.has_ended_well()) connection.spoil();
  Finish finish{judge(connection, batch, conversation, step),
                std::string{conversation.replies[step].sqlstate()}};
  if (role == As::its_owner && conversation.replies[step - 2].sqlstate() == no_privilege)
    finish.sqlstate = no_privilege;
  if (finish.result.is_done() && asks && conversation.replies[step + 1].rows() > 0)
    finish.result = missed_standby(connection);
  co_return finish;
}

}  // namespace troth::postgres
