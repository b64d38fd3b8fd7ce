#pragma once

#include <troth/sql_result.hpp>

#include <libpq-fe.h>

#include <memory>
#include <string>
#include <string_view>

namespace troth::postgres {

/// The server's answer to one statement. Empty if none came, or if an earlier error made it skip the
/// statement.
class Reply {
 public:
  Reply() : Reply(nullptr) {}
  explicit Reply(PGresult* result) : result_(result, PQclear) {}

  [[nodiscard]] bool ok() const {
    const ExecStatusType status = PQresultStatus(result_.get());
    return status == PGRES_COMMAND_OK || status == PGRES_TUPLES_OK || status == PGRES_EMPTY_QUERY;
  }

  /// Whether the server refused the statement and lives on. Then the statement certainly had no effect.
  [[nodiscard]] bool refused() const { return field(PG_DIAG_SEVERITY_NONLOCALIZED) == "ERROR"; }

  [[nodiscard]] std::string_view sqlstate() const { return field(PG_DIAG_SQLSTATE); }
  [[nodiscard]] std::string_view tag() const { return result_ ? PQcmdStatus(result_.get()) : ""; }
  [[nodiscard]] std::string_view changed_rows() const { return PQcmdTuples(result_.get()); }
  [[nodiscard]] int rows() const { return PQntuples(result_.get()); }

  /// Empty for NULL.
  [[nodiscard]] std::string text(int column = 0, int row = 0) const {
    return row < rows() ? PQgetvalue(result_.get(), row, column) : "";
  }

  [[nodiscard]] const PGresult* get() const { return result_.get(); }
  [[nodiscard]] PGresult* release() { return result_.release(); }

 private:
  [[nodiscard]] std::string_view field(int code) const {
    const char* value = PQresultErrorField(result_.get(), code);
    return value != nullptr ? value : "";
  }

  std::unique_ptr<PGresult, void (*)(PGresult*)> result_;
};

/// A bytea comes as its bytes, and a boolean as 1 or 0. The text is null for NULL.
[[nodiscard]] SqlField field_of(const char* text, Oid type);
[[nodiscard]] SqlResult to_sql_result(const Reply& reply);

}  // namespace troth::postgres
