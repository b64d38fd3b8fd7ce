// A branch's statements and savepoints.

#include "resources/postgres/branch.hpp"

#include <pqxx/result>

#include <algorithm>

namespace troth::postgres {
namespace {

using sql::savepoint_name;

/// What libpq would cut short in silence, or could not carry.
std::exception_ptr flaw_of(const Statement& statement, const Reading& reading) {
  const auto flaw = [](const std::string& message) { return std::make_exception_ptr(IllegalState{message}); };
  constexpr std::size_t most_parameters = 65535;
  constexpr std::size_t longest_value = std::size_t{1} << 30U;
  if (statement.sql.find('\0') != std::string::npos) return flaw("the SQL holds a NUL byte");
  if (statement.parameters.size() > most_parameters)
    return flaw("a statement can have at most 65535 parameters");
  if (reading.copies_with_client)
    return flaw("exec cannot COPY to or from the client\nhint: use lend, and a pqxx stream");
  for (std::size_t i = 0; i < statement.parameters.size(); ++i) {
    const Parameter& parameter = statement.parameters[i];
    if (parameter.data().size() >= longest_value)
      return flaw("parameter $" + std::to_string(i + 1) + " is 1 GiB or more");
    if (parameter.kind() != Parameter::Kind::bytes && parameter.data().find('\0') != std::string::npos) {
      return flaw("parameter $" + std::to_string(i + 1) +
                  " holds a NUL byte, which PostgreSQL text cannot\nhint: bind it as std::byte, to a bytea");
    }
  }
  return nullptr;
}

}  // namespace

std::exception_ptr PostgresBranch::failure() {
  if (loan_) {
    const Loan::Notes notes = loan_->take_notes();
    wrote_ |= notes.wrote;
    if (notes.returned) forgive();
    if (notes.failure) note_failure(notes.failure, notes.is_final ? Doom::for_good : Doom::until_a_savepoint);
  }
  return sql::Branch::failure();
}

void PostgresBranch::throw_if_failed() {
  const std::exception_ptr error = failure();
  if (error && (has_failed_for_good() || !has_begun())) std::rethrow_exception(error);
}

Reading PostgresBranch::admit(const Statement& statement) {
  throw_if_failed();
  Reading reading = read_sql(statement.sql);
  if (!reading.transaction_control.empty())
    fail(refusal_of(reading.transaction_control, server_.name()), Doom::for_good);
  if (const std::exception_ptr flaw = flaw_of(statement, reading)) fail(flaw, Doom::until_a_savepoint);
  if (reading.changes_session && !context().autocommit) note_changed_session();
  is_restricted_ |= reading.restricts;
  if (reading.asks_for_last_number && drew_last_) {
    fail(std::make_exception_ptr(IllegalState{
             "lastval() on resource " + quote(server_.name()) +
             " would give the number of an outbox's message\nhint: use RETURNING or currval, or send later"}),
         Doom::until_a_savepoint);
  }
  drew_last_ = drew_last_ && reading.tables && !reading.takes_locks;
  ran_ = std::max(ran_, reading.tables ? Ran::plain_statements : Ran::anything);
  return reading;
}

std::size_t PostgresBranch::add_own(std::vector<Request>& batch, Statement statement) const {
  // What is still to be sent has not been looked at.
  const bool may_have_other_rights = may_have_run_code() || has_deferred();
  if (may_have_other_rights) batch.push_back(connection().sweep().taking_first_rights());
  const std::size_t place = batch.size();
  batch.push_back(Request::cached(std::move(statement)));
  if (may_have_other_rights) batch.push_back(Sweep::returning_rights());
  return place;
}

Task<> PostgresBranch::defer(Statement statement, std::optional<std::size_t> rows) {
  Reading reading = admit(statement);
  if (context().autocommit) {
    throw IllegalState{"a statement cannot be deferred in a scope with no transaction\nhint: use exec"};
  }
  // Taken now, in the user's order. Were all taken at the prepare, two transactions could each get one.
  if (!has_connection()) co_await take_connection();
  wrote_ = true;
  agenda_.defer(Vouching::request_for(std::move(statement), std::move(reading.tables)), rows);
  if (loan_) co_await flush_if_lent();
}

Task<pqxx::result> PostgresBranch::exec(Statement statement) {
  const std::string sql = statement.sql;
  Reply reply = co_await run(std::move(statement));
  co_return to_pqxx(reply.release(), sql, has_connection() ? connection().handle() : nullptr);
}

Task<Reply> PostgresBranch::run(Statement statement) {
  Reading reading = admit(statement);
  if (context().autocommit) co_return co_await run_alone(std::move(statement), reading, Author::user);

  if (!has_connection()) co_await take_connection();
  if (reading.takes_locks) connection().set_takes_locks(true);
  if (reading.forbids_writes) connection().set_only_reads(true);
  std::vector<Request> requests;
  requests.reserve(2);
  requests.push_back(Vouching::request_for(std::move(statement), std::move(reading.tables)));
  // A return to a savepoint may drop the marks.
  const bool probes = (reading.returns_to_savepoint && was_probed_) ||
                      (transaction_id_.empty() && !reading.precedes_snapshot);
  Task<std::vector<Reply>> trip = probes ? send_and_probe(std::move(requests), statement_limits())
                                         : send(std::move(requests), statement_limits());
  std::vector<Reply> replies = co_await std::move(trip);
  Reply reply = std::move(replies.front());
  wrote_ |= is_write_tag(reply.tag());
  // The user's own savepoint. The server has forgiven the error, and so does Troth.
  if (reply.tag() == "ROLLBACK") forgive();
  if (reply.tag() == "ROLLBACK" && loan_) {
    agenda_.add(set_tripwire());
    co_await flush_if_lent();
  }
  co_return reply;
}

Task<Reply> PostgresBranch::run_own(Statement statement, Database::Numbering numbering) {
  throw_if_failed();
  drew_last_ |= numbering == Database::Numbering::automatic;
  if (context().autocommit) {
    const Reading reading{.is_query = true, .takes_locks = true};
    co_return co_await run_alone(std::move(statement), reading, Author::troth);
  }
  if (!has_connection()) co_await take_connection();
  connection().set_takes_locks(true);
  std::vector<Request> requests;
  const std::size_t place = add_own(requests, std::move(statement));
  Task<std::vector<Reply>> trip = transaction_id_.empty()
                                      ? send_and_probe(std::move(requests), statement_limits())
                                      : send(std::move(requests), statement_limits());
  std::vector<Reply> replies = co_await std::move(trip);
  wrote_ |= is_write_tag(replies[place].tag());
  co_return std::move(replies[place]);
}

Task<std::shared_ptr<pqxx::dbtransaction>> PostgresBranch::lend() {
  throw_if_failed();
  if (loan_) co_return loan_->transaction();

  ran_ = Ran::anything;
  if (context().autocommit) {
    co_await set_modes_for_a_loan();
  } else {
    note_changed_session();
    std::vector<Request> requests;
    requests.emplace_back(std::string{"SELECT "} + start_time_column);
    requests.push_back(set_tripwire());
    const std::vector<Reply> replies = co_await send_and_probe(std::move(requests), statement_limits());
    start_time_ = replies.front().text();
  }
  try {
    loan_ = std::make_unique<Loan>(connection(), server_.name(), context().autocommit);
  } catch (...) {
    fail(std::current_exception(), Doom::for_good);  // The tripwire is set, and no loan will take it away.
  }
  connection().set_takes_locks(true);
  co_return loan_->transaction();
}

Request PostgresBranch::set_tripwire() {
  tripwire_depth_ = depth_;
  return Request{Loan::tripwire(++tripwires_)};
}

/// The borrower's statements go straight to the server, so nothing can wait to travel with them.
Task<> PostgresBranch::flush_if_lent() {
  if (!loan_ || agenda_.size() == 0) co_return;
  std::vector<Request> none;
  co_await send(std::move(none), reply_limits());
}

Task<> PostgresBranch::set_savepoint(std::size_t depth) {
  depth_ = depth;
  agenda_.set_savepoint(depth);
  return flush_if_lent();
}

Task<> PostgresBranch::release_savepoint(std::size_t depth) {
  depth_ = depth - 1;
  tripwire_depth_ = std::min(tripwire_depth_, depth_);
  agenda_.release_savepoint(depth);
  return flush_if_lent();
}

Task<> PostgresBranch::rollback_to_savepoint(std::size_t depth) {
  if (const std::exception_ptr error = failure(); has_failed_for_good()) std::rethrow_exception(error);
  forgive();
  depth_ = depth;
  if (agenda_.return_to_savepoint(depth)) co_return;
  // Sent now, because it frees locks.
  std::vector<Request> requests;
  requests.emplace_back("ROLLBACK TO SAVEPOINT " + savepoint_name(depth)).needs_vouching = true;
  if (loan_ && tripwire_depth_ >= depth) requests.push_back(set_tripwire());
  Task<std::vector<Reply>> trip = was_probed_ ? send_and_probe(std::move(requests), reply_limits())
                                              : send(std::move(requests), reply_limits());
  co_await std::move(trip);
}

}  // namespace troth::postgres
