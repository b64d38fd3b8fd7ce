#include "resources/postgres/pqxx_bridge.hpp"

#include "base/is_a.hpp"

#include <pqxx/connection>
#include <pqxx/dbtransaction>
#include <pqxx/except>
#include <pqxx/pipeline>
#include <pqxx/result>
#include <pqxx/version>

#if PQXX_VERSION_MAJOR == 6
#include <pqxx/connectionpolicy>
#elif PQXX_VERSION_MAJOR != 8 && (PQXX_VERSION_MAJOR != 7 || PQXX_VERSION_MINOR < 7)
#error "Troth needs libpqxx 6.4, 7.7 to 7.10, or 8"
#endif

#include <pqxx/internal/gates/result-creation.hxx>

#include <algorithm>
#include <array>

namespace troth::postgres {
namespace {

#if PQXX_VERSION_MAJOR < 8
using Encoding = pqxx::internal::encoding_group;
using OutOfMemory = pqxx::out_of_memory;
#else
using Encoding = pqxx::encoding_group;
using OutOfMemory = pqxx::server_out_of_memory;
#endif

template <class Create>
pqxx::result create_with(Create create, PGresult* result, const std::string& sql, Encoding encoding) {
#if PQXX_VERSION_MAJOR == 6
  return create(result, sql, encoding);
#else
  using Owned = std::shared_ptr<PGresult>;
  const auto text = std::make_shared<std::string>(sql);
#if PQXX_VERSION_MAJOR == 8 || PQXX_VERSION_MINOR >= 10
  std::shared_ptr<pqxx::internal::notice_waiters> nobody;
  return create(Owned{result, PQclear}, text, nobody, encoding);
#else
  if constexpr (std::invocable<Create, Owned, decltype(text), Encoding>) {
    return create(Owned{result, PQclear}, text, encoding);
  } else {
    return create(result, text, encoding);
  }
#endif
#endif
}

// libpqxx has no public way to wrap a PGresult. An explicit instantiation may name a private member.
pqxx::result wrap(PGresult* result, const std::string& sql, Encoding encoding);

template <auto Create>
struct Wrapper {
  friend pqxx::result wrap(PGresult* result, const std::string& sql, Encoding encoding) {
    return create_with(Create, result, sql, encoding);
  }
};
template struct Wrapper<&pqxx::internal::gate::result_creation::create>;

/// Matters only to libpqxx's array parser, and only where a later byte of a character can look like ASCII.
Encoding encoding_of(const PGconn* connection) {
  const char* setting = PQparameterStatus(connection, "client_encoding");
  const std::string_view name = setting != nullptr ? setting : "";
#if PQXX_VERSION_MAJOR < 8
  if (name == "UTF8") return Encoding::UTF8;
  if (name == "BIG5") return Encoding::BIG5;
  if (name == "GB18030") return Encoding::GB18030;
  if (name == "GBK") return Encoding::GBK;
  if (name == "JOHAB") return Encoding::JOHAB;
  if (name == "SJIS" || name == "SHIFT_JIS_2004") return Encoding::SJIS;
  if (name == "UHC") return Encoding::UHC;
  return Encoding::MONOBYTE;
#else
  if (name == "BIG5") return Encoding::two_tier;
  if (name == "GB18030" || name == "GBK") return Encoding::gb18030;
  if (name == "SJIS" || name == "SHIFT_JIS_2004") return Encoding::sjis;
  // This version cannot read JOHAB, and parses no array whose encoding is unknown.
  return name == "JOHAB" ? Encoding::unknown : Encoding::ascii_safe;
#endif
}

struct Complaint {
  std::string message;
  const std::string& sql;
  const char* sqlstate;
  int position;
};

template <class Exception>
std::exception_ptr make(const Complaint& complaint) {
  if constexpr (std::is_base_of_v<pqxx::syntax_error, Exception>) {
    return std::make_exception_ptr(
        Exception{complaint.message, complaint.sql, complaint.sqlstate, complaint.position});
  } else if constexpr (std::is_base_of_v<pqxx::sql_error, Exception>) {
    return std::make_exception_ptr(Exception{complaint.message, complaint.sql, complaint.sqlstate});
  } else {
    return std::make_exception_ptr(Exception{complaint.message});
  }
}

template <class Exception>
std::exception_ptr make_plain(const Complaint& complaint) {
  return std::make_exception_ptr(Exception{complaint.message, complaint.sql, complaint.sqlstate});
}

struct ErrorKind {
  std::string_view sqlstate_prefix;
  std::exception_ptr (*make)(const Complaint&);
};

/// The first that matches applies.
constexpr auto error_kinds = std::to_array<ErrorKind>({
    {"08P01", make<pqxx::sql_error>},  // Also the wrong number of parameters, which breaks nothing.
    {"08", make<pqxx::broken_connection>},
    {"0A", make<pqxx::feature_not_supported>},
    {"22", make<pqxx::data_exception>},
    {"23001", make<pqxx::restrict_violation>},
    {"23502", make<pqxx::not_null_violation>},
    {"23503", make<pqxx::foreign_key_violation>},
    {"23505", make<pqxx::unique_violation>},
    {"23514", make<pqxx::check_violation>},
    {"23", make<pqxx::integrity_constraint_violation>},
    {"24", make<pqxx::invalid_cursor_state>},
    {"26", make<pqxx::invalid_sql_statement_name>},
    {"34", make<pqxx::invalid_cursor_name>},
    {"40000", make<pqxx::transaction_rollback>},
    {"40001", make<pqxx::serialization_failure>},
    {"40003", make<pqxx::statement_completion_unknown>},
    {"40P01", make<pqxx::deadlock_detected>},
    {"42501", make<pqxx::insufficient_privilege>},
    {"42601", make<pqxx::syntax_error>},
    {"42703", make_plain<pqxx::undefined_column>},
    {"42883", make_plain<pqxx::undefined_function>},
    {"42P01", make_plain<pqxx::undefined_table>},
    {"53100", make<pqxx::disk_full>},
    {"53200", make<OutOfMemory>},
    {"53300", make<pqxx::too_many_connections>},
    {"53", make<pqxx::insufficient_resources>},
    {"P0001", make<pqxx::plpgsql_raise>},
    {"P0002", make<pqxx::plpgsql_no_data_found>},
    {"P0003", make<pqxx::plpgsql_too_many_rows>},
    {"P0", make<pqxx::plpgsql_error>},
    {"", make<pqxx::sql_error>},
});

struct CannotConnect : pqxx::broken_connection {
  explicit CannotConnect(const std::string& message) : pqxx::broken_connection(message) {}
};

struct TakesNoWrites : pqxx::sql_error {
  using pqxx::sql_error::sql_error;
};

Outage outage_of(std::string_view sqlstate) {
  // Its disk is full, or it has too many connections.
  if (sqlstate == "53100" || sqlstate == "53300") return Outage::down;
  // It is out of memory or of slots for prepared transactions, or its system has failed.
  return sqlstate.starts_with("53") || sqlstate.starts_with("58") ? Outage::cut : Outage::none;
}

/// These do not come from the server. Only libpqxx 8 counts them as failures.
bool is_the_callers_own(const std::exception_ptr& error) {
  using detail::is_a;
  return is_a<pqxx::usage_error>(error) || is_a<pqxx::argument_error>(error) ||
         is_a<pqxx::conversion_error>(error) || is_a<pqxx::range_error>(error) ||
         is_a<pqxx::internal_error>(error);
}

Facade::Guard& unless_revoked(Facade::Guard* guard) {
  if (guard != nullptr) return *guard;
  throw IllegalState{
      "a lent pqxx transaction was used after its transaction ended\nhint: call lend in each scope"};
}

#if PQXX_VERSION_MAJOR == 6

/// Hands libpqxx the connection once, and never lets it close or reopen that.
class Borrowing : public pqxx::connectionpolicy {
 public:
  explicit Borrowing(PGconn* connection) : connectionpolicy(""), connection_(connection) {}

  handle do_startconnect(handle /*current*/) override { return connection_; }
  handle do_dropconnect(handle /*current*/) noexcept override { return connection_ = nullptr; }
  handle do_disconnect(handle /*current*/) noexcept override { return connection_ = nullptr; }

 private:
  PGconn* connection_;
};

class BorrowedConnection final : private Borrowing, public pqxx::connection_base {
 public:
  explicit BorrowedConnection(PGconn* connection)
      : Borrowing(connection), connection_base(static_cast<Borrowing&>(*this)) {
    init();
  }
  BorrowedConnection(const BorrowedConnection&) = delete;
  BorrowedConnection& operator=(const BorrowedConnection&) = delete;
  ~BorrowedConnection() override { close(); }

  pqxx::connection_base& get() { return *this; }
  void give_back() { disconnect(); }
};

class LentTransaction final : public pqxx::dbtransaction {
 public:
  LentTransaction(pqxx::connection_base& connection, Facade::Guard& guard)
      : namedclass("transaction", "lent by troth"), dbtransaction(connection), guard_(&guard) {
    Begin();
  }
  ~LentTransaction() noexcept override {
    revoke();
    End();
  }

  void revoke() { guard_ = nullptr; }

 private:
  void do_begin() override {}
  void do_commit() override { unless_revoked(guard_).refuse("commit()"); }
  void do_abort() override { unless_revoked(guard_).refuse("abort()"); }
  pqxx::result do_exec(const char* sql) override {
    unless_revoked(guard_).before_statement(sql);
    return direct_exec(sql);
  }

  Facade::Guard* guard_;
};

#else

class BorrowedConnection {
 public:
  explicit BorrowedConnection(PGconn* connection)
      : connection_(pqxx::connection::seize_raw_connection(connection)) {}
  ~BorrowedConnection() { give_back(); }

  pqxx::connection& get() { return connection_; }
  void give_back() { std::move(connection_).release_raw_connection(); }

 private:
  pqxx::connection connection_;
};

/// These versions show no statement to a derived class, so the guard never gets `before_statement`.
class LentTransaction final : public pqxx::dbtransaction {
 public:
  LentTransaction(pqxx::connection& connection, Facade::Guard& guard)
      : dbtransaction(connection, "lent by troth"), guard_(&guard) {
    register_transaction();
  }
  ~LentTransaction() noexcept override { revoke(); }

  void revoke() {
    guard_ = nullptr;
    close();
  }

 private:
#if PQXX_VERSION_MAJOR == 7
  void do_commit() override { refuse_commit(); }
  void do_abort() override { refuse_abort(); }
#else
  void do_commit(pqxx::sl /*caller*/) override { refuse_commit(); }
  void do_abort(pqxx::sl /*caller*/) override { refuse_abort(); }
#endif

  void refuse_commit() { unless_revoked(guard_).refuse("commit()"); }
  void refuse_abort() {
    if (guard_ != nullptr) guard_->refuse("abort()");
  }

  Facade::Guard* guard_;
};

#endif

}  // namespace

pqxx::result to_pqxx(PGresult* result, const std::string& sql, const PGconn* connection) {
  return wrap(result, sql, encoding_of(connection));
}

std::exception_ptr sql_error(const PGresult* error, const std::string& sql, const std::string& hint,
                             bool may_write) {
  const char* sqlstate = PQresultErrorField(error, PG_DIAG_SQLSTATE);
  const char* position = PQresultErrorField(error, PG_DIAG_STATEMENT_POSITION);
  std::string message = PQresultErrorMessage(error);
  if (!hint.empty()) message += "hint: " + hint;
  if (sqlstate == nullptr) return broken_connection(message);

  if (may_write && std::string_view{sqlstate} == "25006")
    return make_plain<TakesNoWrites>({message, sql, sqlstate, -1});
  const auto* kind = std::ranges::find_if(error_kinds, [&](const ErrorKind& each) {
    return std::string_view{sqlstate}.starts_with(each.sqlstate_prefix);
  });
  return kind->make({message, sql, sqlstate, position != nullptr ? std::atoi(position) : -1});
}

std::exception_ptr broken_connection(const std::string& message) {
  return std::make_exception_ptr(pqxx::broken_connection{message});
}

std::exception_ptr cannot_connect(const std::string& address, const std::string& why) {
  return std::make_exception_ptr(CannotConnect{"cannot connect to " + address + ": " + why});
}

std::optional<Cause> diagnose_pqxx(const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (const pqxx::serialization_failure&) {
    return Cause{error, "", "40001", true};
  } catch (const pqxx::deadlock_detected&) {
    return Cause{error, "", "40P01", true};
  } catch (const TakesNoWrites&) {
    return Cause{error, "", "25006", false, Outage::down};
  } catch (const pqxx::sql_error& failure) {
    const std::string_view code = failure.sqlstate();
    return Cause{error, "", std::string{code}, code == "40001" || code == "40P01", outage_of(code)};
  } catch (const CannotConnect&) {
    return Cause{error, "", "08006", false, Outage::down};
  } catch (const pqxx::broken_connection&) {
    return Cause{error, "", "08006", false, Outage::cut};
  } catch (const pqxx::failure&) {
    return is_the_callers_own(error) ? std::nullopt : std::optional{Cause{error}};
  } catch (...) {
    return std::nullopt;
  }
}

class Facade::Parts {
 public:
  Parts(PGconn* handle, Guard& guard) : connection(handle), transaction(connection.get(), guard) {}

  BorrowedConnection connection;
  LentTransaction transaction;
};

Facade::Facade(PGconn* connection, Guard& guard) : parts_(std::make_shared<Parts>(connection, guard)) {}
Facade::~Facade() = default;

std::shared_ptr<pqxx::dbtransaction> Facade::transaction() { return {parts_, &parts_->transaction}; }

void Facade::revoke() {
  parts_->transaction.revoke();
  parts_->connection.give_back();
}

}  // namespace troth::postgres
