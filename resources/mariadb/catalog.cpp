#include "resources/mariadb/catalog.hpp"

#include <algorithm>

namespace troth::mariadb {
namespace {

std::string lasting_tables(const char* condition) {
  return std::string{R"(
  SELECT 1 FROM information_schema.tables JOIN information_schema.engines USING (engine)
  WHERE table_type NOT IN ('VIEW', 'SYSTEM VIEW', 'TEMPORARY') AND transactions <> 'YES' AND )"}
             .append(condition) +
         " LIMIT 1";
}

/// A reply keeps the first result that has rows.
std::string or_else_warnings(const std::string& question) { return question + "; SHOW WARNINGS"; }

}  // namespace

std::string search_for::a_lasting_table() {
  return or_else_warnings(lasting_tables("table_schema NOT IN ('mysql', 'sys', 'performance_schema')"));
}

std::string search_for::a_partitioned_table() {
  return or_else_warnings(R"(
  SELECT 1 FROM information_schema.tables WHERE create_options LIKE '%partitioned%'
    AND table_schema NOT IN ('information_schema', 'mysql', 'performance_schema', 'sys') LIMIT 1)");
}

std::string search_for::a_table_unfit_for_batches() {
  return or_else_warnings("(" + lasting_tables("table_schema = DATABASE()") +
                          ") UNION (SELECT 1 FROM information_schema.statistics"
                          " WHERE table_schema = DATABASE() AND index_type = 'FULLTEXT' LIMIT 1)");
}

std::string search_for::any_full_text_index(bool is_mysql) {
  const std::string views = is_mysql ? "information_schema.innodb_" : "information_schema.innodb_sys_";
  // InnoDB spells other characters of a database's name in a code of its own.
  return "SELECT 1 FROM " + views + "indexes JOIN " + views +
         "tables AS owner USING (table_id) WHERE type & 32"
         " AND owner.name LIKE CONCAT(REGEXP_REPLACE(DATABASE(), '[^0-9A-Za-z_]', '%'), '/%') LIMIT 1";
}

Sighting sighting_in(const Reply& reply) {
  if (!reply.ok()) return Sighting::hidden;
  if (reply.result.empty()) return reply.has_warned ? Sighting::hidden : Sighting::none;
  if (reply.text() == "1") return Sighting::found;
  // A broken view gives a warning too, for as long as it is there.
  constexpr std::size_t most_listed = 64;
  const auto tells_of_a_skip = [](const SqlRow& warning) {
    return warning[1].as<unsigned>() == code::table_skipped;
  };
  const bool may_have_skipped = reply.result.size() >= most_listed ||
                                std::any_of(reply.result.begin(), reply.result.end(), tells_of_a_skip);
  return may_have_skipped ? Sighting::hidden : Sighting::none;
}

}  // namespace troth::mariadb
