#include "resources/mariadb/derived_columns.hpp"

#include "base/utf8.hpp"
#include "resources/mariadb/sql_text.hpp"
#include "resources/sql/conventions.hpp"

#include <bit>

namespace troth::mariadb {
namespace {

using sql::is_one_of;

enum class Place { elsewhere, columns, values_list };

struct Mark {
  Place place;
  std::size_t token;
};

/// What stands between two brackets, or the whole statement.
struct Level {
  bool is_a_query = false;
  Place place = Place::elsewhere;  // At this point of it.
};

bool unites(std::string_view word) { return is_one_of(word, {"UNION", "INTERSECT", "EXCEPT"}); }
bool groups(std::string_view word) {
  return is_one_of(word, {"GROUP", "DISTINCT", "DISTINCTROW", "PARTITION"}) || unites(word);
}

std::vector<Mark> marks_in(const Tokens& tokens) {
  const std::vector<std::string>& words = tokens.words;
  const std::size_t upsert = tokens.start_of_upsert();  // From there, VALUES is a function.
  std::vector<Level> levels(1);
  std::vector<Mark> marks;
  for (std::size_t i = 0; i < words.size(); ++i) {
    const std::string& word = words[i];
    const std::string_view before = i > 0 ? std::string_view{words[i - 1]} : "(";
    Level& level = levels.back();
    if (word == "?") {
      marks.push_back({level.place, i});
    } else if (word == "(") {
      const Level inner{.place = level.place};
      levels.push_back(inner);
    } else if (word == ")") {
      if (levels.size() > 1) levels.pop_back();
    } else if (word == "SELECT" || word == "BY" || (word == "ROW" && before == "VALUES")) {
      level = {true, Place::columns};
    } else if (word == "VALUES" && i < upsert &&
               (unites(before) || is_one_of(before, {"(", "ALL", "DISTINCT"}))) {
      level = {true, Place::values_list};
    } else if (i == upsert || (level.is_a_query && is_one_of(word, {"FROM", "WHERE", "LIMIT"}))) {
      level.place = Place::elsewhere;
    }
  }
  return marks;
}

bool is_long(const Parameter& value, bool is_mysql) {
  return value.data().size() > (is_mysql ? UINT16_MAX / 4 : UINT16_MAX);
}

bool needs_a_type(const Parameter& value, Place place, bool is_mysql, const Tokens& tokens) {
  if (value.kind() == Parameter::Kind::bytes && is_mysql) return true;
  if (place != Place::columns) return false;
  if (value.kind() == Parameter::Kind::bytes) return std::ranges::any_of(tokens.words, groups);
  return value.kind() == Parameter::Kind::text && is_long(value, is_mysql) &&
         (is_mysql || std::ranges::any_of(tokens.words, unites));
}

/// Nothing is padded, so a few sizes serve for all, and share their prepared statements.
std::string typed_mark_for(const Parameter& value, bool is_mysql) {
  constexpr std::size_t past_a_tinyblob = 256;
  const std::string& data = value.data();
  const bool is_bytes = value.kind() == Parameter::Kind::bytes;
  // MySQL 8.4 takes the constant's word that all is ASCII, and then converts nothing to a column's character
  // set.
  const bool is_ascii = std::ranges::none_of(data, [](char c) { return (c & 0x80) != 0; });
  const char* const constant = is_bytes ? "_binary'x'" : is_ascii || !is_mysql ? "'x'" : "_utf8mb4 x'C3A9'";
  const std::string mark = std::string{" IF(1, ?, REPEAT("} + constant + ", " +
                           std::to_string(std::max(std::bit_ceil(data.size()), past_a_tinyblob)) + "))";
  // Beside a column of text, MariaDB would put a question mark for each byte that is not of a character.
  // Beside one in utf8mb3, it and MySQL 8.4 would also do that to a character of four bytes.
  const bool is_wide = std::ranges::any_of(data, [](char c) { return (c & 0xF0) == 0xF0; });
  if (is_mysql) return is_wide && !is_bytes ? " CONVERT(" + mark + " USING utf8mb4)" : mark;
  return is_bytes && (is_wide || !detail::is_utf8(data)) ? " CAST(" + mark + " AS BINARY)" : mark;
}

bool is_cast_to_a_size(const std::vector<std::string>& words, std::size_t mark) {
  return mark >= 2 && mark + 3 < words.size() && words[mark - 2] == "CAST" && words[mark + 1] == "AS" &&
         (words[mark + 3] == "(" || !is_one_of(words[mark + 2], {"CHAR", "NCHAR", "BINARY"}));
}

}  // namespace

void give_types_to_parameters(Statement& statement, bool is_mysql, bool has_escapes) {
  const std::vector<Parameter>& values = statement.parameters;
  const auto may_change = [&](const Parameter& value) {
    return value.kind() == Parameter::Kind::bytes || is_long(value, is_mysql);
  };
  if (std::ranges::none_of(values, may_change)) return;
  const Tokens tokens{statement.sql, has_escapes};
  const std::vector<Mark> marks = marks_in(tokens);
  // A procedure's parameters have their types, and one that it sets must be a bare mark.
  if (marks.size() != values.size() || tokens.words.front() == "CALL") return;
  for (std::size_t i = marks.size(); i-- > 0;) {
    if (needs_a_type(values[i], marks[i].place, is_mysql, tokens))
      statement.sql.replace(tokens.offsets[marks[i].token], 1, typed_mark_for(values[i], is_mysql));
  }
}

std::optional<std::string> flaw_in_a_values_list(const Statement& statement) {
  if (statement.parameters.empty()) return std::nullopt;
  const Tokens tokens{statement.sql};
  const std::vector<Mark> marks = marks_in(tokens);
  for (std::size_t i = 0; i < std::min(marks.size(), statement.parameters.size()); ++i) {
    if (marks[i].place != Place::values_list || statement.parameters[i].kind() == Parameter::Kind::null ||
        is_cast_to_a_size(tokens.words, marks[i].token))
      continue;
    return "parameter " + std::to_string(i + 1) +
           " is in a VALUES list, where MariaDB would cut it"
           "\nhint: write CAST(? AS SIGNED), CAST(? AS CHAR(n)) or the like, or use SELECT ? UNION ALL "
           "SELECT ?";
  }
  return std::nullopt;
}

}  // namespace troth::mariadb
