#include "resources/postgres/loan.hpp"

#include "base/tasks/detached.hpp"
#include "resources/postgres/sql_text.hpp"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

namespace troth::postgres {
namespace {

constexpr std::string_view unknown_setting = "troth.a_lent_transaction_cannot_commit";

/// The command that the tripwire made fail, if any. The server has then ended the transaction.
const char* tripped_by(const PGresult* error) {
  const auto field = [&](int code) -> std::string_view {
    const char* text = PQresultErrorField(error, code);
    return text != nullptr ? text : "";
  };
  if (field(PG_DIAG_SOURCE_FUNCTION) == "PreCommit_Portals") return "PREPARE TRANSACTION";
  return field(PG_DIAG_MESSAGE_PRIMARY).find(unknown_setting) != std::string_view::npos &&
                 field(PG_DIAG_SQLSTATE) == "42704"
             ? "COMMIT"
             : nullptr;
}

}  // namespace

std::exception_ptr state_behind_a_pooler(const std::string& resource) {
  return std::make_exception_ptr(IllegalState{
      "a statement on resource " + quote(resource) +
      " was refused, because it changes the session, and the pooler gives that to others after each "
      "statement\nhint: run it in a transaction. If the pooler is in session mode, set "
      "pooler_keeps_sessions"});
}

std::vector<Request> Loan::holding(const Connection& connection) {
  std::vector<Request> batch;
  if (connection.is_in_transaction()) batch.emplace_back("ROLLBACK");
  batch.emplace_back("BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY");
  connection.add_local_settings(batch);
  return batch;
}

std::string Loan::tripwire(std::size_t number) {
  return "DECLARE troth_tripwire_" + std::to_string(number) +
         " NO SCROLL CURSOR WITH HOLD FOR SELECT pg_catalog.current_setting('" +
         std::string{unknown_setting} + "')";
}

Loan::Loan(Connection& connection, std::string resource, bool autocommit)
    : connection_(connection),
      resource_(std::move(resource)),
      autocommit_(autocommit),
      socket_(::fcntl(PQsocket(connection.handle()), F_DUPFD_CLOEXEC, 0)),
      cancel_(connection.canceller()) {
  try {
    connection_.start_loan([this](PGresult* result) { watch(result); });
    if (socket_ < 0 || connection_.is_broken()) std::rethrow_exception(connection_.error_of(Reply{}, ""));
    facade_ = std::make_unique<Facade>(connection_.handle(), static_cast<Guard&>(*this));
  } catch (...) {
    connection_.end_loan(nullptr);
    ::close(socket_);
    throw;
  }
}

Loan::~Loan() {
  facade_->revoke();
  connection_.end_loan(std::move(facade_));
  ::close(socket_);
}

Loan::Notes Loan::take_notes() {
  const std::lock_guard lock{mutex_};
  return std::exchange(notes_, {});
}

void Loan::fail(const std::exception_ptr& error, bool is_final) {
  const std::lock_guard lock{mutex_};
  if (final_failure_ || autocommit_) return;
  if (is_final || !notes_.failure) notes_.failure = error;
  notes_.is_final = is_final;
  if (is_final) final_failure_ = error;
}

void Loan::before_statement(const std::string& sql) {
  home_.refuse_if_inherited("resource", resource_);
  const Reading reading = read_sql(sql);
  if (!reading.transaction_control.empty()) refuse(reading.transaction_control);
  if (autocommit_ && connection_.shares_sessions()) {
    if (reading.sets_session) std::rethrow_exception(state_behind_a_pooler(resource_));
    // The transaction that keeps the session read-only must not make one error fail the next statement.
    if (PQtransactionStatus(connection_.handle()) == PQTRANS_INERROR)
      block_on(connection_.converse(holding(connection_), {}));
  }
  const std::lock_guard lock{mutex_};
  if (final_failure_) std::rethrow_exception(final_failure_);
}

void Loan::refuse(const std::string& command) {
  const std::exception_ptr error = refusal_of(command, resource_);
  fail(error, true);
  std::rethrow_exception(error);
}

void Loan::watch(PGresult* result) {
  if (PQresultStatus(result) == PGRES_FATAL_ERROR) {
    const char* command = autocommit_ ? nullptr : tripped_by(result);
    if (command == nullptr) return fail(connection_.refusal_in(result, ""), false);
    fail(refusal_of(command, resource_), true);
    return hang_up();
  }

  const std::string_view tag = PQcmdStatus(result);
  has_own_savepoint_ |= tag == "SAVEPOINT";
  // A return to a savepoint has the tag of a rollback. The branch checks at its end which it was.
  const bool returned = tag == "ROLLBACK" && has_own_savepoint_;
  if (!returned && !autocommit_ &&
      (tag == "COMMIT" || tag == "ROLLBACK" || tag == "PREPARE TRANSACTION" || tag == "BEGIN" ||
       tag == "START TRANSACTION")) {
    fail(ended_by_hand(resource_), true);
    hang_up();  // Or the next statement would commit by itself.
  }
  const std::lock_guard lock{mutex_};
  notes_.wrote |= is_write_tag(tag) || (tag.starts_with("COPY") && std::exchange(copying_in_, false));
  copying_in_ |= PQresultStatus(result) == PGRES_COPY_IN;
  notes_.returned |= returned;
  if (returned && !final_failure_) notes_.failure = nullptr;
}

void Loan::hang_up() const { ::shutdown(socket_, SHUT_RDWR); }

Task<> Loan::cut() {
  constexpr Duration patience{1000};
  // A pooler passes on a cancel only while its client is connected. The second is for a statement that
  // started in between, and waits for a lock without noticing that its client is gone.
  co_await detail::detached(cancel_, after(patience), nullptr);
  hang_up();
  co_await detail::detached(cancel_, after(patience), nullptr);
}

}  // namespace troth::postgres
