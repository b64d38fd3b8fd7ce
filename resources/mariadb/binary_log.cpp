#include "resources/mariadb/binary_log.hpp"

#include "resources/mariadb/flavour.hpp"
#include "resources/mariadb/sql_text.hpp"
#include "resources/sql/conventions.hpp"

#include <sstream>

namespace troth::mariadb {
namespace {

/// The first of these outside brackets, so past any common table expression.
std::string_view verb_of(const std::vector<std::string>& tokens) {
  int depth = 0;
  for (const std::string& token : tokens) {
    depth += token == "(" ? 1 : token == ")" ? -1 : 0;
    if (depth == 0 && sql::is_one_of(token, {"SELECT", "INSERT", "UPDATE", "DELETE"})) return token;
    if (tokens.front() != "WITH") break;
  }
  return "";
}

}  // namespace

const char* question_for_filters(unsigned long server_version) {
  return server_version >= 80200 ? "SHOW BINARY LOG STATUS" : "SHOW MASTER STATUS";
}

std::optional<Check> gap_shown_by(const Reply& answer) {
  constexpr std::size_t only_these = 2;
  constexpr std::size_t not_these = 3;
  if (answer.result.empty()) {
    return sql::check(false,
                      "the binary log has closed after an error, and a restart would drop a prepared branch",
                      "mend what the server's error log names, and restart the server");
  }
  std::istringstream ignored{answer.text(not_these)};
  for (std::string name; std::getline(ignored, name, ',');) {
    if (!sql::is_one_of(name, {"mysql", "sys", "information_schema", "performance_schema"}))
      return filtered_log();
  }
  return answer.text(only_these).empty() ? std::nullopt : std::optional{filtered_log()};
}

Check filtered_log() {
  return sql::check(
      false,
      "the binary log leaves writes out, and a restart would drop a prepared branch that has only such "
      "writes",
      "remove binlog-do-db and binlog-ignore-db, and leave sql_log_bin on. If the log has closed after an "
      "error, restart the server");
}

std::string prepares_so_far() {
  return "(SELECT CAST(variable_value AS UNSIGNED) FROM performance_schema.session_status"
         " WHERE variable_name = 'Handler_prepare')";
}

void RowChanges::hear(std::string_view sql, const Reply& reply) {
  const Reading reading = read_sql(sql);
  // A procedure may return to a savepoint of its caller's.
  if (reading.returns_to_savepoint || reading.hides_writes) forget();
  if (are_certain_ || reply.result.affected_rows() == 0) return;
  const Tokens tokens{sql};
  const std::string_view verb = verb_of(tokens.words);
  // An upsert counts a row that it has left as it was. So do REPLACE and UPDATE.
  are_certain_ = verb == "DELETE" || (verb == "INSERT" && tokens.start_of_upsert() == tokens.words.size()) ||
                 (verb == "UPDATE" && reply.updated_rows > 0);
}

}  // namespace troth::mariadb
