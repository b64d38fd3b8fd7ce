// How a branch's requests travel: one round trip for all that is pending, with BEGIN if it is the first.

#include "resources/postgres/branch.hpp"

#include <algorithm>

namespace troth::postgres {

Request PostgresBranch::ask_transaction_id() {
  Request request{"SELECT pg_catalog.pg_current_xact_id_if_assigned()"};
  request.caching = Caching::always;
  return request;
}

bool PostgresBranch::has_deferred() const { return std::ranges::any_of(pending_, &Pending::is_deferred); }

void PostgresBranch::add_beginning(std::vector<Request>& batch) const {
  if (connection().is_in_transaction()) batch.emplace_back("ROLLBACK");
  if (connection().cache().must_be_emptied()) {
    batch.emplace_back("DEALLOCATE ALL", true);
    connection().cache().clear();
  }
  batch.emplace_back(begin_command(), true).caching = Caching::always;
  if (!connection().identity().is_pooled) return;
  // The session's process is not known, so the deadlock detector goes by this label.
  const TransactionId& id = context().xid.transaction;
  batch.emplace_back("SET LOCAL application_name = '#" + id.label + "-" + std::to_string(id.sequence) + " " +
                     tag_of(id.run) + "'");
}

/// Until its first exchange has succeeded, a branch has nothing to lose, and can start over.
Task<std::vector<Reply>> PostgresBranch::begin_with(std::vector<Request>& rest, Limits limits) {
  for (Request& request : rest) {
    if (request.caching != Caching::never) request.caching = Caching::always;
  }
  for (;;) {
    std::vector<Request> batch;
    batch.reserve(rest.size() + 1);
    add_beginning(batch);
    const auto first = std::ssize(batch);
    std::ranges::move(rest, std::back_inserter(batch));
    std::vector<Reply> replies = co_await connection().exchange(batch, limits);
    std::move(batch.begin() + first, batch.end(), rest.begin());

    // Not even BEGIN was answered. A PREPARE in the same batch may have got through all the same.
    const bool died_in_the_pool = lease_->was_idle() && replies.front().get() == nullptr;
    const bool may_go_on = !context().aborted.is_set() && Deadline::clock::now() < limits.deadline;
    if (died_in_the_pool && may_go_on && !work_has_ended_) {
      co_await lease_->replace(&context().aborted);
    } else if (!connection().suspects_cache() || !may_go_on) {
      const auto failed = std::ranges::find_if_not(replies, &Reply::ok);
      if (failed < replies.begin() + first) std::rethrow_exception(connection().error_of(*failed, "BEGIN"));
      replies.erase(replies.begin(), replies.begin() + first);
      co_return replies;
    }
  }
}

std::exception_ptr PostgresBranch::flaw_in(const Pending& pending, const Reply& reply) const {
  const std::string& sql = pending.request.statement.sql;
  if (!reply.ok())
    return connection().error_of(reply, sql,
                                 pending.is_deferred ? "it was the deferred statement " + quote(sql) : "");
  const std::string changed{reply.changed_rows().empty() ? "0" : reply.changed_rows()};
  if (!pending.rows || changed == std::to_string(*pending.rows)) return nullptr;
  return std::make_exception_ptr(UnexpectedRows{"the deferred statement " + quote(sql) + " changed " +
                                                changed + " rows, and must change " +
                                                std::to_string(*pending.rows)});
}

Task<PostgresBranch::Exchange> PostgresBranch::exchange(std::vector<Request> requests, Limits limits) {
  if (!lease_) co_await take_connection();
  std::vector<Pending> pending = std::exchange(pending_, {});
  std::vector<Request> batch;
  batch.reserve(pending.size() + requests.size());
  for (Pending& each : pending) batch.push_back(std::move(each.request));
  std::ranges::move(requests, std::back_inserter(batch));
  // The user may have dropped the prepared statements, and the reset at the end will.
  for (Request& request : batch) {
    if (changed_session_) request.caching = Caching::never;
  }

  Exchange result;
  try {
    Task<std::vector<Reply>> trip =
        std::exchange(begun_, true) ? connection().exchange(batch, limits) : begin_with(batch, limits);
    result.replies = co_await std::move(trip);
  } catch (...) {
    fail(std::current_exception(), true);
    throw;
  }

  for (std::size_t i = 0; i < batch.size() && !result.error; ++i) {
    result.is_in_the_preamble = i < pending.size();
    if (result.is_in_the_preamble) {
      pending[i].request = std::move(batch[i]);
      result.error = flaw_in(pending[i], result.replies[i]);
    } else if (const Reply& reply = result.replies[i]; !reply.ok()) {
      result.error = connection().error_of(reply, batch[i].statement.sql,
                                           work_has_ended_ ? server_.prepare_hint(reply) : "");
    }
  }
  result.replies.erase(result.replies.begin(), result.replies.begin() + std::ssize(pending));
  co_return result;
}

Task<std::vector<Reply>> PostgresBranch::send(std::vector<Request> requests, Limits limits) {
  Exchange result = co_await exchange(std::move(requests), limits);
  if (result.error) {
    // "The transaction is aborted" is only an echo of the first error.
    const bool is_broken = connection().is_broken();
    if (!failure_ || is_broken || result.is_in_the_preamble) {
      fail(failure_ && !is_broken ? failure_ : result.error, result.is_in_the_preamble || is_broken);
    }
    std::rethrow_exception(result.error);
  }
  if (!connection().is_broken() && !connection().is_in_transaction()) {
    fail(ended_by_hand(server_.name()), true);
    std::rethrow_exception(failure_);
  }
  co_return std::move(result.replies);
}

}  // namespace troth::postgres
