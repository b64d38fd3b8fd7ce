// How a branch's requests travel: one round trip for all that is pending, with BEGIN if it is the first.

#include "resources/postgres/branch.hpp"
#include "resources/postgres/marks.hpp"

#include <algorithm>

namespace troth::postgres {
namespace {

/// Gives the server's id of the transaction, and whether it may write to a foreign table. It also marks the
/// session.
Request probe(RunId run) {
  return Request::cached(
      "SELECT pg_catalog.pg_current_xact_id_if_assigned(), EXISTS (SELECT FROM "
      "pg_catalog.pg_foreign_data_wrapper WHERE fdwhandler <> 0), " +
      taking_mark(static_cast<std::uint64_t>(run)));
}

}  // namespace

std::string PostgresBranch::begin_command() const {
  std::string command = "BEGIN";
  if (context().isolation != Isolation::server_default)
    command.append(" ISOLATION LEVEL ").append(sql::sql_of(context().isolation));
  return context().read_only ? command + " READ ONLY" : command;
}

void PostgresBranch::add_beginning(std::vector<Request>& batch) const {
  if (connection().is_in_transaction()) batch.emplace_back("ROLLBACK");
  if (connection().cache().must_be_emptied()) {
    batch.emplace_back("DEALLOCATE ALL", true);
    connection().cache().clear();
  }
  batch.emplace_back(begin_command(), true).caching = Caching::always;
  if (connection().is_pooled()) batch.push_back(connection().naming());
}

/// Until its first exchange has succeeded, a branch has nothing to lose, and can start over.
Task<Conversation> PostgresBranch::begin_with(std::vector<Request>& rest, Limits limits) {
  for (bool may_check = true;;) {
    std::vector<Request> batch;
    batch.reserve(rest.size() + 2);
    add_beginning(batch);
    const auto first_check = std::ssize(batch);
    const std::vector<std::string> tables = vouching_.begin(rest, connection().cache(), may_check);
    for (const std::string& table : tables) batch.push_back(Vouching::check_of(table));
    const auto first = std::ssize(batch);
    for (Request& request : rest)
      batch.push_back(request.is_a_guard ? connection().guard() : std::move(request));
    Conversation conversation = co_await connection().converse(batch, limits);
    std::move(batch.begin() + first, batch.end(), rest.begin());
    std::vector<Reply>& replies = conversation.replies;
    const auto failed = std::ranges::find_if_not(replies, &Reply::ok) - replies.begin();

    // Not even BEGIN was answered. A PREPARE in the same batch may have got through all the same.
    const bool died_in_the_pool = replies.front().get() == nullptr;
    const bool may_go_on = !context().aborted.is_set() && Deadline::clock::now() < limits.deadline;
    const bool is_unfit = lease().notice_demotion() || died_in_the_pool || connection().has_moved();
    // None of the user's statements has run then.
    const bool cache_has_failed =
        failed < first && conversation.is_whole && (failed >= first_check || connection().suspects_cache());
    if (is_unfit && lease().was_idle() && may_go_on && !work_has_ended_) {
      co_await lease().replace();
    } else if (cache_has_failed && may_go_on) {
      const Reply& error = replies[static_cast<std::size_t>(failed)];
      if (failed >= first_check && !connection().suspects_cache() && error.sqlstate().starts_with("42"))
        connection().cache().shun(tables[static_cast<std::size_t>(failed - first_check)]);
      may_check = false;
    } else {
      if (failed < first)
        std::rethrow_exception(connection().error_of(replies[static_cast<std::size_t>(failed)], "BEGIN"));
      replies.erase(replies.begin(), replies.begin() + first);
      co_return conversation;
    }
  }
}

std::exception_ptr PostgresBranch::flaw_in(const Pending& pending, const Request& request,
                                           const Reply& reply) const {
  const std::string& sql = request.statement.sql;
  if (!reply.ok())
    return connection().error_of(reply, sql,
                                 pending.is_deferred ? "it was the deferred statement " + quote(sql) : "");
  const std::string changed{reply.changed_rows().empty() ? "0" : reply.changed_rows()};
  if (!pending.rows || changed == std::to_string(*pending.rows)) return nullptr;
  return std::make_exception_ptr(UnexpectedRows{"the deferred statement " + quote(sql) + " changed " +
                                                changed + " rows, and must change " +
                                                std::to_string(*pending.rows)});
}

Task<PostgresBranch::Trip> PostgresBranch::exchange(std::vector<Request> requests, Limits limits) {
  if (!has_connection()) co_await take_connection();
  if (has_deferred()) connection().set_takes_locks(true);
  if (has_deferred() && !was_probed_) foreign_ = Foreign::unchecked;
  // They may be many, and a server that works through them is not silent.
  if (has_deferred()) limits.renewal = server_.options().reply_timeout;
  std::vector<Pending> pending = agenda_.take();
  Trip trip{.given = pending.size()};
  trip.requests.reserve(pending.size() + requests.size());
  for (Pending& each : pending) trip.requests.push_back(std::move(each.request));
  std::ranges::move(requests, std::back_inserter(trip.requests));
  // The user may have dropped the prepared statements, and the reset at the end will.
  if (changed_session()) vouching_.give_up();
  if (has_begun()) vouching_.follow(trip.requests);

  try {
    Task<Conversation> talk =
        has_begun() ? connection().converse(trip.requests, limits) : begin_with(trip.requests, limits);
    note_begun();
    trip.conversation = co_await std::move(talk);
  } catch (...) {
    fail(std::current_exception(), Doom::for_good);
  }
  if (!loan_) connection().set_takes_locks(false);
  for (std::size_t i = 0; i < pending.size() && !trip.flaw; ++i)
    trip.flaw = flaw_in(pending[i], trip.requests[i], trip.conversation.replies[i]);
  co_return trip;
}

Task<std::vector<Reply>> PostgresBranch::send(std::vector<Request> requests, Limits limits) {
  Trip trip = co_await exchange(std::move(requests), limits);
  std::vector<Reply> replies = trip.conversation.take_replies();
  std::exception_ptr error = trip.flaw;
  for (std::size_t i = 0; i < replies.size() && !error; ++i) {
    if (!replies[i].ok()) error = connection().error_of(replies[i], trip.requests[i].statement.sql);
  }
  if (error) {
    const bool is_broken = connection().is_broken();
    // "The transaction is aborted" is only an echo of the first error.
    const std::exception_ptr earlier = is_broken ? nullptr : sql::Branch::failure();
    note_failure(earlier ? earlier : error,
                 trip.flaw || is_broken ? Doom::for_good : Doom::until_a_savepoint);
    std::rethrow_exception(error);
  }
  if (!connection().is_broken() && !connection().is_in_transaction())
    fail(ended_by_hand(server_.name()), Doom::for_good);
  replies.erase(replies.begin(), replies.begin() + static_cast<std::ptrdiff_t>(trip.given));
  co_return replies;
}

Task<std::vector<Reply>> PostgresBranch::send_and_probe(std::vector<Request> requests, Limits limits) {
  if (!has_connection()) co_await take_connection();
  if (connection().is_pooled()) requests.push_back(connection().guard());
  requests.push_back(probe(context().xid.transaction.run));
  std::vector<Reply> replies = co_await send(std::move(requests), limits);
  was_probed_ = true;
  transaction_id_ = replies.back().text(0);
  foreign_ = replies.back().text(1) == "t" ? Foreign::unchecked : Foreign::none;
  co_return replies;
}

}  // namespace troth::postgres
