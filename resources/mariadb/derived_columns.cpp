#include "resources/mariadb/derived_columns.hpp"

#include "base/utf8.hpp"
#include "resources/mariadb/sql_text.hpp"
#include "resources/sql/conventions.hpp"

namespace troth::mariadb {
namespace {

using sql::is_one_of;
using Kind = Parameter::Kind;
using Tokens = std::vector<std::string>;

enum class Place { elsewhere, select_list, values_list };

struct Mark {
  Place place;
  std::size_t token;
};

/// What stands between two brackets, or the whole statement.
struct Level {
  bool may_be_a_table = false;
  bool is_a_query = false;
  Place place = Place::elsewhere;  // At this point of it.
};

bool is_long(const Parameter& value) { return value.data().size() > UINT16_MAX; }

bool is_binary(const Parameter& value) {
  return value.kind() == Kind::bytes && !detail::is_utf8(value.data());
}

bool outgrows_a_select_list(const Parameter& value, bool is_mysql) {
  return is_mysql ? is_long(value) || is_binary(value) : is_long(value) && value.kind() == Kind::text;
}

bool unites(std::string_view token) { return is_one_of(token, {"UNION", "INTERSECT", "EXCEPT"}); }

std::vector<Mark> marks_in(const Tokens& tokens, bool is_mysql) {
  const bool has_a_union = std::ranges::any_of(tokens, unites);
  // MySQL gives the query of an INSERT the types of its table.
  const bool has_types = is_mysql && is_one_of(tokens.front(), {"INSERT", "REPLACE"});
  std::vector<Level> levels{{.may_be_a_table = has_a_union && !has_types}};
  std::vector<Mark> marks;
  bool is_in_an_upsert = false;  // Where VALUES is a function.
  for (std::size_t i = 0; i < tokens.size(); ++i) {
    const std::string& token = tokens[i];
    const std::string_view before = i > 0 ? std::string_view{tokens[i - 1]} : "(";
    is_in_an_upsert |= token == "DUPLICATE";
    Level& level = levels.back();
    if (token == "?") {
      marks.push_back({level.place, i});
    } else if (token == "(") {
      const Level inner{.may_be_a_table = before != "EXISTS" && (is_mysql || has_a_union),
                        .place = level.place};
      levels.push_back(inner);
    } else if (token == ")") {
      if (levels.size() > 1) levels.pop_back();
    } else if (token == "SELECT" || (is_mysql && token == "ROW" && before == "VALUES")) {
      level.is_a_query = true;
      level.place = level.may_be_a_table ? Place::select_list : Place::elsewhere;
    } else if (token == "VALUES" && !is_mysql && !is_in_an_upsert &&
               (unites(before) || is_one_of(before, {"(", "ALL", "DISTINCT"}))) {
      level.is_a_query = true;
      level.place = Place::values_list;
    } else if (level.is_a_query && is_one_of(token, {"FROM", "WHERE", "LIMIT", "DUPLICATE"})) {
      level.place = Place::elsewhere;
    }
  }
  return marks;
}

bool is_cast_to_fit(const Tokens& tokens, Mark mark, const Parameter& value) {
  const std::size_t at = mark.token;
  if (at < 2 || at + 3 >= tokens.size() || tokens[at - 2] != "CAST" || tokens[at + 1] != "AS") return false;
  const std::string& type = tokens[at + 2];
  const bool has_a_size = tokens[at + 3] == "(" || !is_one_of(type, {"CHAR", "NCHAR", "BINARY"});
  const bool needs_a_size = mark.place == Place::values_list || is_long(value);
  return (has_a_size || !needs_a_size) && (type == "BINARY" || !is_binary(value));
}

std::string flaw_of(Mark mark, const Parameter& value) {
  if (mark.place == Place::values_list) {
    return "is in a VALUES list, where MariaDB would cut it"
           "\nhint: write CAST(? AS SIGNED), CAST(? AS CHAR(n)) or the like, or use SELECT ? UNION ALL "
           "SELECT ?";
  }
  const char* const cast = !is_binary(value) ? "CAST(? AS CHAR(n)), where n is at least its length"
                           : is_long(value)  ? "CAST(? AS BINARY(n)), where n is exactly its length"
                                             : "CAST(? AS BINARY)";
  return std::string{is_long(value) ? "has over 65,535 bytes" : "is not UTF-8"} +
         ", and the server would cut it in a column of a subquery or a UNION\nhint: write " + cast;
}

}  // namespace

std::optional<std::string> value_that_would_be_cut(const Statement& statement, bool is_mysql,
                                                   bool has_passed) {
  const std::vector<Parameter>& values = statement.parameters;
  const auto outgrows = [&](const Parameter& value) { return outgrows_a_select_list(value, is_mysql); };
  if ((is_mysql || has_passed || values.empty()) && std::ranges::none_of(values, outgrows))
    return std::nullopt;
  const Tokens tokens = tokens_of(statement.sql);
  if (tokens.empty()) return std::nullopt;
  const std::vector<Mark> marks = marks_in(tokens, is_mysql);
  for (std::size_t i = 0; i < std::min(marks.size(), values.size()); ++i) {
    const bool is_at_risk = marks[i].place == Place::values_list
                                ? values[i].kind() != Kind::null
                                : marks[i].place == Place::select_list && outgrows(values[i]);
    if (is_at_risk && !is_cast_to_fit(tokens, marks[i], values[i]))
      return "parameter " + std::to_string(i + 1) + " " + flaw_of(marks[i], values[i]);
  }
  return std::nullopt;
}

}  // namespace troth::mariadb
