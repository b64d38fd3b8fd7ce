#include "resources/mariadb/binary_log.hpp"

#include "resources/sql/conventions.hpp"

#include <sstream>

namespace troth::mariadb {

const char* question_for_filters(unsigned long server_version) {
  return server_version >= 80200 ? "SHOW BINARY LOG STATUS" : "SHOW MASTER STATUS";
}

bool shows_a_filter(const Reply& answer) {
  constexpr std::size_t only_these = 2;
  constexpr std::size_t not_these = 3;
  if (answer.result.empty()) return false;
  std::istringstream ignored{answer.text(not_these)};
  for (std::string name; std::getline(ignored, name, ',');) {
    if (!sql::is_one_of(name, {"mysql", "sys", "information_schema", "performance_schema"})) return true;
  }
  return !answer.text(only_these).empty();
}

}  // namespace troth::mariadb
