#pragma once

// Values on their way to and from Connector/C. None of this waits for the server.

#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

#include <mysql.h>

#include <list>

namespace troth::mariadb {

/// Points into the parameters, which must outlive it.
class Binding {
 public:
  /// Throws IllegalState for a value that the server would change. `is_in_utc` speaks of the session.
  Binding(const std::vector<Parameter>& parameters, bool is_in_utc, bool is_mysql);

  [[nodiscard]] std::size_t size() const { return binds_.size(); }
  [[nodiscard]] MYSQL_BIND* data() { return binds_.data(); }

 private:
  union Number {
    long long integer;
    unsigned long long natural;
    double real;
  };

  void bind_number(const Parameter& parameter, std::size_t place, int most_decimals);
  void bind_duration(std::chrono::microseconds length, std::size_t place);
  void bind_text(std::string_view text, enum_field_types type, std::size_t place);
  [[noreturn]] static void refuse(std::size_t place, const std::string& why);

  std::vector<Number> numbers_;
  std::list<std::string> decimals_;
  std::list<MYSQL_TIME> times_;
  std::vector<MYSQL_BIND> binds_;
};

/// A letter for the type in which it travels.
[[nodiscard]] char wire_type_of(const Parameter& parameter);
[[nodiscard]] bool binds_an_instant(const Statement& statement);

/// The rows of a result that has been stored.
[[nodiscard]] std::vector<SqlRow> rows_of(MYSQL_STMT* statement, bool is_in_utc, bool is_mysql);
[[nodiscard]] std::vector<SqlRow> rows_of(MYSQL_RES* result);

}  // namespace troth::mariadb
