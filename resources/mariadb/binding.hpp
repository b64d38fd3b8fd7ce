#pragma once

// Values on their way to and from Connector/C. None of this waits for the server.

#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

#include <mysql.h>

namespace troth::mariadb {

/// Points into the parameters, which must outlive it.
class Binding {
 public:
  explicit Binding(const std::vector<Parameter>& parameters);

  [[nodiscard]] MYSQL_BIND* data() { return binds_.data(); }

 private:
  union Number {
    long long integer;
    unsigned long long natural;
    double real;
  };

  std::vector<Number> numbers_;
  std::vector<MYSQL_BIND> binds_;
};

/// The rows of a result that has been stored.
[[nodiscard]] std::vector<SqlRow> rows_of(MYSQL_STMT* statement);
[[nodiscard]] std::vector<SqlRow> rows_of(MYSQL_RES* result);

}  // namespace troth::mariadb
