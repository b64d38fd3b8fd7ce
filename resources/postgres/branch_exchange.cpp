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

/// The statement would have met the same, in its own wait for the lock.
bool is_a_failed_wait(const Reply& error) {
  return sql::is_one_of(error.sqlstate(), {"55P03", "57014", "40P01", "40001"});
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
  if (connection().is_pooled()) connection().add_local_settings(batch);
}

/// Until its first exchange has succeeded, a branch has nothing to lose, and can start over.
Task<Conversation> PostgresBranch::begin_with(std::vector<Request>& rest, Limits limits) {
  for (bool may_check = true;;) {
    std::vector<Request> batch;
    add_beginning(batch);
    const std::size_t first = batch.size();
    const std::vector<Vouching::Check> checks = vouching_.begin(rest, connection().cache(), may_check);
    batch.reserve(first + checks.size() + rest.size());
    std::vector<std::size_t> places;
    places.reserve(rest.size());
    auto check = checks.begin();
    for (Request& request : rest) {
      for (; check != checks.end() && check->before == places.size(); ++check)
        batch.push_back(check->request);
      places.push_back(batch.size());
      batch.push_back(request.is_a_guard ? connection().guard() : std::move(request));
    }
    Conversation conversation = co_await connection().converse(batch, limits);
    for (std::size_t i = 0; i < rest.size(); ++i) rest[i] = std::move(batch[places[i]]);
    std::vector<Reply>& replies = conversation.replies;
    const auto failed =
        static_cast<std::size_t>(std::ranges::find_if_not(replies, &Reply::ok) - replies.begin());
    const auto next = static_cast<std::size_t>(std::ranges::lower_bound(places, failed) - places.begin());
    const bool is_a_check = failed >= first && next < places.size() && places[next] != failed;

    // Not even BEGIN was answered. A PREPARE in the same batch may have got through all the same.
    const bool died_in_the_pool = replies.front().get() == nullptr;
    const bool may_go_on = !context().aborted.is_set() && Deadline::clock::now() < limits.deadline;
    const bool is_unfit = lease().notice_demotion() || died_in_the_pool || connection().has_moved();
    if (is_unfit && lease().was_idle() && may_go_on && !work_has_ended_) {
      co_await lease().replace();
      continue;
    }
    const Vouching::Check* culprit = is_a_check ? &checks[failed - first - next] : nullptr;
    const bool has_waited = culprit != nullptr && is_a_failed_wait(replies[failed]);
    const bool cache_has_failed = culprit != nullptr
                                      ? !has_waited || culprit->kind == Vouching::Check::Kind::first_look
                                      : failed < first && connection().suspects_cache();
    if (cache_has_failed && conversation.is_whole && may_go_on) {
      if (culprit != nullptr && !has_waited && !connection().suspects_cache())
        connection().cache().shun(culprit->table);
      may_check = false;
      continue;
    }
    if (failed < first) std::rethrow_exception(connection().error_of(replies[failed], "BEGIN"));
    for (std::size_t i = 0; i < checks.size(); ++i)
      vouching_.hear(checks[i], replies[first + i + checks[i].before], connection().cache());
    if (is_a_check) replies[places[next]] = std::move(replies[failed]);
    for (std::size_t i = 0; i < places.size(); ++i) replies[i] = std::move(replies[places[i]]);
    replies.resize(places.size());
    co_return conversation;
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
  if (has_deferred() && limits.deadline != no_deadline) limits.renewal = server_.options().reply_timeout;
  std::vector<Pending> pending = agenda_.take();
  Trip trip{.given = pending.size()};
  trip.requests.reserve(pending.size() + requests.size());
  for (Pending& each : pending) trip.requests.push_back(std::move(each.request));
  std::ranges::move(requests, std::back_inserter(trip.requests));
  // The server keeps its replies until it has many, and would seem silent while it works.
  for (std::size_t i = 0; i + 1 < trip.given && limits.renewal > Duration::zero(); ++i)
    trip.requests[i].flushes = true;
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
