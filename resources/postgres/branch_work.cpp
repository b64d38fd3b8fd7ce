// A branch's statements and savepoints.

#include "resources/postgres/branch.hpp"

#include <pqxx/result>

#include <algorithm>

namespace troth::postgres {
namespace {

using resources::savepoint_name;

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

std::string PostgresBranch::begin_command() const {
  std::string command = "BEGIN";
  if (context().isolation != Isolation::server_default)
    command.append(" ISOLATION LEVEL ").append(resources::sql_of(context().isolation));
  return context().read_only ? command + " READ ONLY" : command;
}

void PostgresBranch::fail(const std::exception_ptr& error, bool is_final) {
  if (context().autocommit || failure_is_final_) return;
  if (!failure_ || is_final) failure_ = error;
  failure_is_final_ = is_final;
}

std::exception_ptr PostgresBranch::failure() {
  if (loan_) {
    const Loan::Notes notes = loan_->take_notes();
    wrote_ |= notes.wrote;
    if (notes.returned && !failure_is_final_) failure_ = nullptr;
    if (notes.failure) fail(notes.failure, notes.is_final);
  }
  return failure_;
}

void PostgresBranch::throw_if_failed() {
  if (failure() && (failure_is_final_ || !begun_)) std::rethrow_exception(failure_);
}

Task<> PostgresBranch::take_connection() {
  try {
    lease_ = co_await server_.pool().lease(&context());
  } catch (...) {
    fail(std::current_exception(), false);
    throw;
  }
}

Task<Reply> PostgresBranch::run_alone(Statement statement) {
  if (lease_ && !loan_ && connection().is_broken()) lease_.reset();
  if (!lease_) {
    co_await take_connection();
    connection().check_for_goodbye();
    if (connection().is_broken()) co_await lease_->replace(&context().aborted);
  }

  const bool in_block = begin_command() != "BEGIN";
  std::vector<Request> batch;
  if (in_block) batch.emplace_back(begin_command());
  batch.emplace_back(std::move(statement)).commits_implicitly = !in_block;
  if (in_block) batch.emplace_back("COMMIT", true);
  std::vector<Reply> replies = co_await connection().exchange(batch, statement_limits());
  for (std::size_t i = 0; i < batch.size(); ++i) {
    if (!replies[i].ok()) std::rethrow_exception(connection().error_of(replies[i], batch[i].statement.sql));
  }
  co_return std::move(replies[in_block ? 1 : 0]);
}

Reading PostgresBranch::admit(const Statement& statement) {
  throw_if_failed();
  Reading reading = read_sql(statement.sql);
  if (!reading.transaction_control.empty()) {
    const std::exception_ptr refusal = refusal_of(reading.transaction_control, server_.name());
    fail(refusal, true);
    std::rethrow_exception(refusal);
  }
  if (const std::exception_ptr flaw = flaw_of(statement, reading)) {
    fail(flaw, false);
    std::rethrow_exception(flaw);
  }
  changed_session_ |= reading.changes_session;
  is_restricted_ |= reading.restricts;
  return reading;
}

Task<> PostgresBranch::defer(Statement statement, std::optional<std::size_t> rows) {
  static_cast<void>(admit(statement));
  if (context().autocommit) {
    throw IllegalState{"a statement cannot be deferred in a scope with no transaction\nhint: use exec"};
  }
  // Taken now, in the user's order. Were all taken at the prepare, two transactions could each get one.
  if (!lease_) co_await take_connection();
  wrote_ = true;
  pending_.push_back({Request{std::move(statement)}, 0, true, rows});
  pending_.back().request.caching = Caching::unless_it_returns_rows;
  if (loan_) co_await flush_if_lent();
}

Task<pqxx::result> PostgresBranch::exec(Statement statement) {
  const std::string sql = statement.sql;
  Reply reply = co_await run(std::move(statement));
  co_return to_pqxx(reply.release(), sql, connection().handle());
}

Task<Reply> PostgresBranch::run(Statement statement) {
  const Reading reading = admit(statement);
  Reply reply;
  if (context().autocommit) {
    reply = co_await run_alone(std::move(statement));
  } else {
    std::vector<Request> requests;
    requests.reserve(2);
    requests.emplace_back(std::move(statement)).caching = Caching::unless_it_returns_rows;
    if (transaction_id_.empty() && !reading.precedes_snapshot) requests.push_back(ask_transaction_id());
    std::vector<Reply> replies = co_await send(std::move(requests), statement_limits());
    if (replies.size() > 1) transaction_id_ = replies.back().text();
    reply = std::move(replies.front());
    wrote_ |= is_write_tag(reply.tag());
    // The user's own savepoint. The server has forgiven the error, and so does Troth.
    if (reply.tag() == "ROLLBACK") failure_ = nullptr;
    if (reply.tag() == "ROLLBACK" && loan_) {
      pending_.push_back({set_tripwire()});
      co_await flush_if_lent();
    }
  }
  co_return reply;
}

Task<std::shared_ptr<pqxx::dbtransaction>> PostgresBranch::lend() {
  throw_if_failed();
  if (loan_) co_return loan_->transaction();

  changed_session_ = true;
  if (context().autocommit) {
    std::string modes = begin_command().substr(std::string_view{"BEGIN"}.size());
    Statement settings{modes.empty() ? "" : "SET SESSION CHARACTERISTICS AS TRANSACTION" + modes};
    co_await run_alone(std::move(settings));
  } else {
    std::vector<Request> requests;
    requests.emplace_back(std::string{"SELECT "} + start_time_column);
    requests.push_back(set_tripwire());
    const std::vector<Reply> replies = co_await send(std::move(requests), statement_limits());
    start_time_ = replies.front().text();
  }
  try {
    loan_ = std::make_unique<Loan>(connection(), server_.name(), context().autocommit);
  } catch (...) {
    fail(std::current_exception(), true);  // The tripwire is set, and no loan will take it away.
    throw;
  }
  co_return loan_->transaction();
}

Request PostgresBranch::set_tripwire() {
  tripwire_depth_ = depth_;
  return Request{Loan::tripwire(++tripwires_)};
}

/// The borrower's statements go straight to the server, so nothing can wait to travel with them.
Task<> PostgresBranch::flush_if_lent() {
  if (!loan_ || pending_.empty()) co_return;
  std::vector<Request> none;
  co_await send(std::move(none), server_.reply_limits(&context().aborted));
}

Task<> PostgresBranch::set_savepoint(std::size_t depth) {
  depth_ = depth;
  pending_.push_back({Request{"SAVEPOINT " + savepoint_name(depth)}, depth});
  return flush_if_lent();
}

Task<> PostgresBranch::release_savepoint(std::size_t depth) {
  depth_ = depth - 1;
  tripwire_depth_ = std::min(tripwire_depth_, depth_);
  const bool unsent = std::ranges::count(pending_, depth, &Pending::sets_savepoint) > 0;
  std::erase_if(pending_, [&](const Pending& pending) { return pending.sets_savepoint >= depth; });
  if (!unsent) pending_.push_back({Request{"RELEASE SAVEPOINT " + savepoint_name(depth)}});
  return flush_if_lent();
}

Task<> PostgresBranch::rollback_to_savepoint(std::size_t depth) {
  if (failure() && failure_is_final_) std::rethrow_exception(failure_);
  failure_ = nullptr;
  depth_ = depth;
  const auto unsent = std::ranges::find(pending_, depth, &Pending::sets_savepoint);
  if (unsent != pending_.end()) {
    pending_.erase(unsent + 1, pending_.end());
    co_return;
  }
  // Sent now, because it frees locks.
  pending_.clear();
  std::vector<Request> requests;
  requests.emplace_back("ROLLBACK TO SAVEPOINT " + savepoint_name(depth));
  if (loan_ && tripwire_depth_ >= depth) requests.push_back(set_tripwire());
  co_await send(std::move(requests), server_.reply_limits(&context().aborted));
}

}  // namespace troth::postgres
