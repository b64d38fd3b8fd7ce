#include "resources/postgres/plain_sql.hpp"

#include "resources/sql/conventions.hpp"

namespace troth::postgres {
namespace {

using sql::is_one_of;

/// Words that a bracket may follow, and that run none of the user's code.
bool is_harmless_before_a_bracket(std::string_view word) {
  return is_one_of(word, {"VALUES",
                          "IN",
                          "ANY",
                          "ALL",
                          "EXISTS",
                          "AND",
                          "OR",
                          "NOT",
                          "WHERE",
                          "ON",
                          "USING",
                          "SELECT",
                          "CONFLICT",
                          "SET",
                          "WHEN",
                          "THEN",
                          "ELSE",
                          "BY",
                          "LIMIT",
                          "OFFSET",
                          "RETURNING",
                          "ROW",
                          "ARRAY",
                          "HAVING",
                          "FILTER",
                          "OVER",
                          "UNION",
                          "FROM",
                          "JOIN",
                          "COUNT",
                          "SUM",
                          "MIN",
                          "MAX",
                          "AVG",
                          "NOW",
                          "ABS",
                          "COALESCE",
                          "NULLIF",
                          "LEAST",
                          "GREATEST",
                          "LOWER",
                          "UPPER",
                          "LENGTH",
                          "ROUND",
                          "ROW_NUMBER",
                          "CLOCK_TIMESTAMP",
                          "GEN_RANDOM_UUID"});
}

bool is_a_built_in_type(std::string_view word) {
  return is_one_of(word,
                   {"INT",  "INT2",   "INT4",   "INT8", "SMALLINT",  "INTEGER",     "BIGINT",  "NUMERIC",
                    "REAL", "FLOAT4", "FLOAT8", "BOOL", "BOOLEAN",   "TEXT",        "VARCHAR", "BYTEA",
                    "UUID", "JSON",   "JSONB",  "DATE", "TIMESTAMP", "TIMESTAMPTZ", "INTERVAL"});
}

bool ends_a_list_of_tables(std::string_view word) {
  return is_one_of(word, {"WHERE", "GROUP", "HAVING", "WINDOW", "ORDER", "LIMIT", "OFFSET", "FETCH", "FOR",
                          "UNION", "INTERSECT", "EXCEPT", "RETURNING", "DO"});
}

/// These name tables, types or operators in ways that the walk does not follow.
bool is_beyond_the_walk(std::string_view word) {
  return is_one_of(word, {"WITH", "INTO", "TABLE", "ONLY", "LATERAL", "TABLESAMPLE", "COLLATE", "CURRENT"});
}

class Walk {
 public:
  explicit Walk(const Tokens& tokens) : tokens_(tokens) {}

  std::optional<std::vector<Table>> tables() {
    bool is_plain = at(0, "SELECT") || at(0, "DELETE");
    if (at(0, "UPDATE") || (at(0, "INSERT") && at(1, "INTO"))) {
      next_ = at(0, "UPDATE") ? 1 : 2;
      is_plain = take_table();
    }
    while (is_plain && next_ < tokens_.size()) is_plain = step();
    // It may lock the rows of only some.
    if (!is_plain || (locks_rows_ && tables_.size() > 1)) return std::nullopt;
    for (Table& table : tables_) table.lock = locks_rows_ ? "ROW SHARE" : "ACCESS SHARE";
    if (!at(0, "SELECT") && !tables_.empty()) tables_.front().lock = "ROW EXCLUSIVE";
    return std::move(tables_);
  }

 private:
  [[nodiscard]] bool at(std::size_t place, std::string_view wanted) const {
    return place < tokens_.size() && tokens_[place].is(wanted);
  }

  bool step() {
    const std::size_t here = next_++;
    const Token& token = tokens_[here];
    if (token.kind == Token::Kind::string) return false;
    // A plan for any values works out the constants of every arm, and may fail on one that is never taken.
    if (token.is("/") || token.is("%")) has_division_ = true;
    if (token.is("CASE")) has_case_ = true;
    if (has_division_ && has_case_) return false;
    if (token.kind == Token::Kind::sign) return sign(here);
    const bool is_keyword = token.kind == Token::Kind::word && !at(here - 1, ".");
    if (at(next_, "(") && !(is_keyword && is_harmless_before_a_bracket(token.word))) return false;
    // The type of a field that is assigned to is no column's.
    if (!at(0, "SELECT") && at(next_, ".") && (at(here - 1, "SET") || at(here - 1, ",") || at(here - 1, "(")))
      return false;
    if (!is_keyword) return true;
    if (is_beyond_the_walk(token.word)) return false;
    locks_rows_ = locks_rows_ || token.is("FOR");
    // That depends on transform_null_equals.
    if (token.is("NULL") && (at(here - 1, "=") || at(next_, "="))) return false;
    if (ends_a_list_of_tables(token.word)) lists_tables_.back() = false;
    const bool starts_list = (token.is("FROM") && !at(here - 1, "DISTINCT")) ||
                             (token.is("USING") && (!lists_tables_.back() || at(0, "DELETE")));
    if (token.is("FROM") && at(here - 1, "DISTINCT") && !at(here - 2, "IS") && !at(here - 2, "NOT"))
      return false;
    if (starts_list) lists_tables_.back() = true;
    return starts_list || token.is("JOIN") ? take_source() : true;
  }

  bool sign(std::size_t here) {
    if (at(here, "(") || at(here, "[")) lists_tables_.push_back(false);
    if (at(here, ")") || at(here, "]")) {
      lists_tables_.pop_back();
      return !lists_tables_.empty() && !at(next_, ".");
    }
    if (at(here, ":") && at(here - 1, ":"))
      return next_ < tokens_.size() && is_a_built_in_type(tokens_[next_].word) && !at(next_ + 1, ".");
    return at(here, ",") && lists_tables_.back() ? take_source() : true;
  }

  bool take_source() {
    if (at(next_, "(")) return at(next_ + 1, "SELECT") || at(next_ + 1, "VALUES");
    return take_table() && !at(next_, "(");
  }

  bool take_table() {
    std::string name;
    for (;; ++next_) {
      if (next_ == tokens_.size() || !tokens_[next_].is_a_name() || is_beyond_the_walk(tokens_[next_].word))
        return false;
      name += tokens_[next_++].text;
      if (!at(next_, ".")) break;
      name += '.';
    }
    // It will also stand in a string.
    if (std::ranges::any_of(name, [](char c) { return c < ' ' || c > '~' || c == '\'' || c == '\\'; }))
      return false;
    if (std::ranges::count(tables_, name, &Table::name) == 0) tables_.push_back({std::move(name), ""});
    return true;
  }

  const Tokens& tokens_;
  std::size_t next_ = 0;
  std::vector<bool> lists_tables_{
      false};  // For each open bracket: whether a comma there comes before a table.
  std::vector<Table> tables_;
  bool locks_rows_ = false;
  bool has_division_ = false;
  bool has_case_ = false;
};

}  // namespace

std::optional<std::vector<Table>> tables_if_plain(const Tokens& statement) {
  return Walk{statement}.tables();
}

bool calls_code(const Tokens& statement) {
  for (std::size_t i = 0; i + 1 < statement.size(); ++i) {
    const Token& token = statement[i];
    if (!token.is_a_name() || !statement[i + 1].is("(")) continue;
    const std::size_t start = i >= 2 && statement[i - 1].is(".") ? i - 2 : i;
    if (start > 0 && (statement[start - 1].is("INTO") || statement[start - 1].is("AS"))) continue;
    const bool is_the_servers =
        is_harmless_before_a_bracket(token.word) || is_a_built_in_type(token.word) ||
        token.word.starts_with("PG_") ||
        is_one_of(token.word, {"AS", "CAST", "EXTRACT", "CONCAT", "SUBSTRING", "CURRENT_SETTING", "VERSION",
                               "CURRENT_DATABASE", "GENERATE_SERIES", "UNNEST", "STRING_AGG", "ARRAY_AGG",
                               "OCTET_LENGTH", "STATEMENT_TIMESTAMP"});
    if (!is_the_servers) return true;
  }
  return false;
}

}  // namespace troth::postgres
