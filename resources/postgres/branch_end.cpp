// How a branch ends.

#include "resources/postgres/branch.hpp"

namespace troth::postgres {
namespace {

/// Such a write gets no transaction id. Its lock shows it, also from a WITH, a rule or a function. The table
/// may be newer than the snapshot, which hides it from a query of the catalog and not from these functions.
/// The second column names the deferred triggers that may yet make one, as SET CONSTRAINTS takes them.
const char* const foreign_writes = R"(
  WITH written AS (SELECT relation FROM pg_catalog.pg_locks
                   WHERE pid = pg_catalog.pg_backend_pid() AND mode NOT IN ('AccessShareLock', 'RowShareLock'))
  SELECT EXISTS (SELECT FROM written WHERE CASE WHEN pg_catalog.pg_table_is_visible(relation) IS NOT NULL
                 THEN (pg_catalog.pg_identify_object('pg_catalog.pg_class'::regclass, relation, 0)).type = 'foreign table' END),
         (SELECT CASE WHEN bool_and(pg_catalog.has_schema_privilege(connamespace, 'USAGE'))
                      THEN string_agg(DISTINCT connamespace::regnamespace || '.' || pg_catalog.quote_ident(conname), ', ')
                      WHEN count(*) > 0 THEN 'ALL' END
          FROM written JOIN pg_catalog.pg_constraint ON conrelid = relation WHERE contype = 't' AND condeferrable
            AND (EXISTS (SELECT FROM pg_catalog.pg_foreign_table)
                 OR pg_catalog.current_setting('transaction_isolation') <> 'read committed')))";

/// A pooler gives the session of a prepared branch to the next client, and those who wait for the branch's
/// locks could take them all. An empty transaction keeps it, but only briefly: the journal or another branch
/// may be in need of that very session.
void add_pin(std::vector<Request>& batch, const Connection& connection) {
  batch.emplace_back("BEGIN");
  batch.emplace_back("SET LOCAL idle_in_transaction_session_timeout = 1000");
  batch.push_back(connection.naming());
}

}  // namespace

bool PostgresBranch::may_have_run_code() const {
  return ran_ == Ran::anything ||
         (ran_ == Ran::plain_statements && (context().autocommit || !vouching_.ran_no_code()));
}

void PostgresBranch::add_sweep(std::vector<Request>& batch, Sweep::After after) const {
  if (!may_have_run_code() && !connection().is_pooled()) return;
  // A session of its own that has changed is reset when it is released.
  if (changed_session() && !connection().shares_sessions()) return;
  std::ranges::move(connection().sweep().requests(after), std::back_inserter(batch));
  if (changed_session()) batch.emplace_back("DEALLOCATE ALL");
}

void PostgresBranch::add_sweep_for_an_error(std::vector<Request>& batch) const {
  if (!connection().shares_sessions() || ran_ != Ran::anything) return;
  const std::size_t first = batch.size();
  add_sweep(batch, Sweep::After::any_end);
  batch[first].stands_alone = true;
}

Task<> PostgresBranch::settle_loan() {
  loan_.reset();
  std::vector<Request> requests;
  requests.emplace_back(std::string{"SELECT "} + start_time_column);
  requests.emplace_back("CLOSE ALL");  // The tripwires, unless the borrower has closed them.
  const bool was_ended = !connection().is_broken() && !connection().is_in_transaction();
  if (was_ended) std::rethrow_exception(ended_by_hand(server_.name()));
  const std::vector<Reply> replies = co_await send_and_probe(std::move(requests), reply_limits());
  if (replies.front().text() != start_time_) std::rethrow_exception(ended_by_hand(server_.name()));
}

/// Recovery must be able to find this session for as long as its PREPARE may be running.
bool PostgresBranch::has_label() const {
  const char* current = PQparameterStatus(connection().handle(), "application_name");
  return current != nullptr &&
         std::string_view{current}.ends_with(sql::tag_of(context().xid.transaction.run));
}

Task<> PostgresBranch::send_deferred() {
  if (!has_deferred()) co_return;
  std::vector<Request> none;
  co_await send_and_probe(std::move(none), statement_limits());
}

Task<> PostgresBranch::look_for_foreign_writes() {
  // A trigger may write to a table that has others. Keys stay deferred, since a trigger may rely on that.
  for (std::string fired;;) {
    std::vector<Request> requests;
    if (!fired.empty()) requests.emplace_back("SET CONSTRAINTS " + fired + " IMMEDIATE");
    requests.emplace_back(foreign_writes);
    const std::vector<Reply> replies = co_await send(std::move(requests), reply_limits());
    foreign_ = replies.back().text(0) == "t" ? Foreign::written : Foreign::none;
    if (foreign_ == Foreign::written || replies.back().text(1) == fired) break;
    fired = replies.back().text(1);
  }
}

Task<> PostgresBranch::before_one_phase() {
  co_await send_deferred();
  if (foreign_ == Foreign::unchecked) co_await look_for_foreign_writes();
}

Task<Work> PostgresBranch::assess_work() {
  // Its first exchange will hold the PREPARE, and so cannot be tried again.
  if (!has_begun() && lease().was_idle()) co_await lease().replace_if_closed();
  if (loan_) co_await settle_loan();
  // With the label in doubt, deferred statements go first, so that it can be put right before the PREPARE.
  // A pooler could keep a first request in its queue until the run is dead and forgotten, and then prepare
  // it.
  if (has_deferred() && (changed_session() || !has_label() || connection().is_pooled()))
    co_await send_deferred();
  work_has_ended_ = true;
  wrote_ |= !transaction_id_.empty();
  if (!wrote_ && foreign_ == Foreign::unchecked) co_await look_for_foreign_writes();
  wrote_ |= foreign_ == Foreign::written;
  co_return Work{wrote_, true, connection().identity().server, connection().identity().history};
}

Task<StepResult> PostgresBranch::send_prepare() {
  agenda_.drop_last_savepoints();
  std::vector<Request> batch;
  if (!has_label()) {
    note_changed_session();
    const std::string& own = connection().label();
    const std::string label = own.substr(0, own.rfind("troth:")) + sql::tag_of(context().xid.transaction.run);
    batch.emplace_back(Statement{"SELECT pg_catalog.set_config('application_name', $1, false)", label});
  }
  batch.push_back(Seal::request());
  const std::size_t step = agenda_.size() + batch.size();
  batch.emplace_back("PREPARE TRANSACTION '" + to_string(context().xid) + "'");
  if (connection().shares_sessions()) add_sweep(batch, Sweep::After::prepare);
  if (connection().is_pooled()) pin_ = co_await server_.pin();
  if (pin_) add_pin(batch, connection());
  // The rest of a sweep would take the pin's name and limit away. A failed prepare has undone all but these.
  if (connection().shares_sessions() && ran_ == Ran::anything) {
    batch.emplace_back("SELECT pg_catalog.pg_advisory_unlock_all()", true);
    if (changed_session()) batch.emplace_back("DEALLOCATE ALL");
  }

  const Trip trip = co_await exchange(std::move(batch), reply_limits());
  const StepResult result = judge(connection(), trip.requests, trip.conversation, step);
  if (!has_taken_effect(trip.conversation, step)) {
    const Reply& reply = trip.conversation.replies[step];
    std::exception_ptr error = trip.flaw ? trip.flaw : result.error();
    if (!trip.flaw && reply.refused())
      error = connection().error_of(reply, trip.requests[step].statement.sql, server_.prepare_hint(reply));
    co_return result.is_refused() ? StepResult::refused(error) : StepResult::unknown(error);
  }

  seal_ = Seal::from(trip.conversation.replies[step - 1]);
  // A synchronous standby has the prepare before Troth decides, so there the id holds on any later timeline.
  prepared_ = {server_.name(), connection().identity().server, seal_.transaction_id};
  if (!prepared_.receipt.empty())
    prepared_.receipt += "@" + connection().identity().history + (seal_.has_standby ? "+" : "");
  if (trip.flaw) {  // A count of rows was wrong.
    co_await finish(Ending::rolled_back);
    co_return StepResult::refused(trip.flaw);
  }
  if (result.is_unknown()) co_await server_.make_durable(connection().identity());
  co_return StepResult::done();
}

const Identity* PostgresBranch::unrestricted_server() const {
  return has_connection() && !changed_session() && !is_restricted_ ? &connection().identity() : nullptr;
}

Task<StepResult> PostgresBranch::send_commit_after(std::optional<Statement> last) {
  if (last && foreign_ == Foreign::written) {
    co_return StepResult::refused(std::make_exception_ptr(
        ResourceError{"a write to a foreign table cannot be atomic with other resources\nhint: do that in a "
                      "transaction that writes to this resource alone"}));
  }
  std::vector<Request> batch;
  if (last) add_own(batch, std::move(*last));
  if (wrote_) batch.push_back(Seal::request());
  const std::size_t step = batch.size();
  batch.emplace_back("COMMIT").is_a_command = true;
  if (wrote_) batch.back().caching = Caching::always;
  add_sweep(batch, Sweep::After::any_end);
  add_sweep_for_an_error(batch);
  if (changed_session()) vouching_.give_up();
  vouching_.follow(batch);

  const Conversation conversation = co_await connection().converse(batch, server_.reply_limits());
  if (!conversation.has_ended_well()) note_changed_session();
  doubt_.has_taken_effect = has_taken_effect(conversation, step);
  if (doubt_.has_taken_effect && !wrote_) co_return StepResult::done();  // It has nothing to make durable.
  StepResult result = judge(connection(), batch, conversation, step);
  if (result.is_refused() && foreign_ == Foreign::written) result = StepResult::unknown(result.error());
  if (result.is_unknown()) doubt_.server = connection().identity();
  co_return result;
}

Task<StepResult> PostgresBranch::look_up_commit(StepResult unknown) {
  try {
    if (doubt_.has_taken_effect) {
      co_await server_.make_durable(doubt_.server);
      co_return StepResult::done();
    }
    if (!transaction_id_.empty()) {
      const Ending fate = co_await server_.learn_fate(doubt_.server, transaction_id_);
      if (fate == Ending::committed) co_return StepResult::done();
      if (foreign_ != Foreign::written) co_return StepResult::refused(unknown.error());
    }
  } catch (...) {
    const std::string first = describe(unknown.error());
    unknown = StepResult::unknown(std::make_exception_ptr(ResourceError{
        std::string{detail::split_hint(first).cause} + "; " + describe(std::current_exception())}));
  }
  if (foreign_ != Foreign::written) co_return unknown;
  const std::string id = to_string(context().xid.transaction);
  co_return StepResult::unknown(std::make_exception_ptr(Heuristic{
      "transaction " + id + " may have committed on a foreign server of resource " + quote(server_.name()) +
          " alone: " + describe(unknown.error()) + "\nhint: check the data on each server",
      id, Cause{unknown.error(), server_.name()}}));
}

Task<StepResult> PostgresBranch::send_finish(Ending ending, Limits limits) {
  std::vector<Request> cleaning;
  if (!connection().shares_sessions()) add_sweep(cleaning, Sweep::After::prepare);
  const Finish sent = co_await Finish::send(connection(), context().xid, ending, &seal_,
                                            Finish::As::this_role, limits, std::move(cleaning));
  pin_.reset();
  co_return sent.result;
}

Task<Ending> PostgresBranch::look_up_ending(Ending intent) {
  const Ending ending = co_await server_.inquire_and_confirm(prepared_);
  co_return ending == Ending::unknown ? intent : ending;
}

Task<> PostgresBranch::send_rollback() {
  const bool is_open = connection().is_in_transaction();
  const bool has_run = context().autocommit ? ran_ != Ran::nothing : has_begun();
  // A pooler's session is gone by now.
  if (!is_open && (connection().shares_sessions() || !has_run)) co_return;
  std::vector<Request> batch;
  if (is_open) batch.emplace_back("ROLLBACK").is_a_command = true;
  add_sweep(batch, Sweep::After::any_end);
  if (batch.empty()) co_return;
  const Conversation conversation = co_await connection().converse(batch, server_.reply_limits());
  if (!conversation.has_ended_well()) note_changed_session();
}

Task<> PostgresBranch::rollback() {
  loan_.reset();
  return sql::Branch::rollback();
}

Task<bool> PostgresBranch::abort() {
  if (!loan_) co_return co_await troth::Branch::abort();
  // The borrower may be inside libpq at this moment, so the connection object must stay as it is.
  connection().spoil();
  co_await loan_->cut();
  server_.orphans().adopt(connection().session());
  co_return false;
}

}  // namespace troth::postgres
