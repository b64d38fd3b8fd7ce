#pragma once

// Troth talks to the server through libpq, because libpqxx can neither pipeline bound statements nor wait
// without blocking. This gives users libpqxx's types all the same. It is the one place that knows how
// libpqxx 6.4, 7 and 8 differ.

#include <troth/errors.hpp>

#include <libpq-fe.h>

#include <exception>
#include <memory>
#include <optional>
#include <string>

namespace pqxx {
class dbtransaction;
class result;
}  // namespace pqxx

namespace troth::postgres {

/// Takes the result over.
[[nodiscard]] pqxx::result to_pqxx(PGresult* result, const std::string& sql, const PGconn* connection);

/// The exception that libpqxx has for this error. With `may_write`, one for a read-only server is an outage.
[[nodiscard]] std::exception_ptr sql_error(const PGresult* error, const std::string& sql,
                                           const std::string& hint = "", bool may_write = false);
[[nodiscard]] std::exception_ptr broken_connection(const std::string& message);
/// A broken_connection, for a server that could not be reached at all.
[[nodiscard]] std::exception_ptr cannot_connect(const std::string& address, const std::string& why);

/// Nothing unless it is one of libpqxx's errors.
[[nodiscard]] std::optional<Cause> diagnose_pqxx(const std::exception_ptr& error);

/// A pqxx transaction on a connection that libpqxx does not own, and can never reopen.
class Facade {
 public:
  class Guard {
   public:
    /// Throws if the SQL must not run. Only libpqxx 6.4 asks, and only for a plain `exec`.
    virtual void before_statement(const std::string& sql) = 0;
    /// Dooms the transaction, and throws.
    [[noreturn]] virtual void refuse(const std::string& command) = 0;

   protected:
    ~Guard() = default;
  };

  Facade(PGconn* connection, Guard& guard);
  ~Facade();

  /// Once it is revoked, it may outlive the facade and the connection.
  [[nodiscard]] std::shared_ptr<pqxx::dbtransaction> transaction();

  /// From now on, every use throws, and neither the connection nor the guard is touched.
  void revoke();

 private:
  class Parts;
  std::shared_ptr<Parts> parts_;
};

}  // namespace troth::postgres
