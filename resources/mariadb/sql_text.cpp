#include "resources/mariadb/sql_text.hpp"

#include "resources/sql/conventions.hpp"

#include <array>
#include <utility>

namespace troth::mariadb {
namespace {

using sql::is_one_of;

bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_'; }

char in_upper_case(char c) { return c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c; }

/// The length of the comment, string or quoted name that the text starts with. Otherwise 1.
std::size_t length_to_skip(std::string_view text, bool has_escapes = true) {
  // The server runs what is inside these.
  if (text.starts_with("/*!")) return 3;
  if (text.starts_with("/*M!")) return 4;
  if (text.starts_with("/*")) return std::min(text.find("*/", 2), text.size()) + 2;
  if (text.starts_with('#') || (text.starts_with("--") && text.size() > 2 && text[2] <= ' '))
    return text.find('\n');
  if (text[0] != '\'' && text[0] != '"' && text[0] != '`') return 1;
  std::size_t end = 1;
  while (end < text.size() && text[end] != text[0])
    end += has_escapes && text[end] == '\\' && text[0] != '`' ? 2U : 1U;
  return end + 1;
}

/// Words that a bracket may follow, and that run none of the user's code. One that is missing costs a reset.
bool is_the_servers_own(std::string_view word) {
  constexpr std::string_view known =
      " ABS ADDDATE ADDTIME AGAINST ALL AND ANY AS AVG BETWEEN BINARY BIT_AND BIT_OR BY CASE CAST CEIL "
      "CEILING CHAR"
      " CHAR_LENGTH COALESCE CONCAT CONCAT_WS CONNECTION_ID CONVERT CONVERT_TZ COUNT CURDATE CURRENT_DATE "
      "CURRENT_ROLE"
      " CURRENT_TIMESTAMP CURRENT_USER DATABASE DATE DATEDIFF DATETIME DATE_ADD DATE_FORMAT DATE_SUB DAY "
      "DECIMAL"
      " DENSE_RANK DISTINCT DIV DO ELSE EXISTS EXTRACT FIELD FIND_IN_SET FLOOR FOUND_ROWS FROM FROM_UNIXTIME "
      "GREATEST"
      " GROUP_CONCAT HAVING HEX HOUR IF IFNULL IN INDEX INSTR INTERVAL ISNULL IS_USED_LOCK JOIN JSON_ARRAY "
      "JSON_ARRAYAGG"
      " JSON_CONTAINS JSON_EXTRACT JSON_OBJECT JSON_SET JSON_UNQUOTE JSON_VALUE KEY LAG LAST_INSERT_ID LEAD "
      "LEAST LEFT"
      " LENGTH LIKE LOCATE LOWER LPAD MATCH MAX MD5 MIN MOD MONTH NOT NOW NULLIF OCTET_LENGTH ON OR OVER "
      "PARTITION POW"
      " RAND RANK REPEAT REPLACE RIGHT ROUND ROW ROW_COUNT ROW_NUMBER RPAD SELECT SHA1 SHA2 SLEEP SUBSTR "
      "SUBSTRING"
      " SUBSTRING_INDEX SUM SYSDATE THEN TIME TIMESTAMP TIMESTAMPADD TIMESTAMPDIFF TRIM TRUNCATE UNHEX UNION"
      " UNIX_TIMESTAMP UPDATE UPPER USER USING UTC_TIMESTAMP UUID VALUE VALUES VERSION WHEN WHERE YEAR ";
  return known.find(" " + std::string{word} + " ") != std::string_view::npos;
}

bool is_in_a_name(char c) {
  return is_letter(c) || (c >= '0' && c <= '9') || c == '$' || c == '.' || c == '`' || c == '"' ||
         (c & 0x80) != 0;
}

struct Lexed {
  std::vector<std::string> words{};  ///< In upper case. The @ of a variable counts as one.
  bool calls_code = false;
};

Lexed lex(std::string_view sql) {
  Lexed lexed;
  std::string before;
  std::string name;  // With its database, and in upper case. Empty if a sign came last.
  for (char last = ' '; !sql.empty();) {
    const char c = in_upper_case(sql[0]);
    const std::size_t length = std::min(length_to_skip(sql), sql.size());
    if (c == '@' || (is_letter(c) && !is_letter(last))) lexed.words.emplace_back();
    if (c == '@' || is_letter(c)) lexed.words.back() += c;

    lexed.calls_code |= c == '(' && !name.empty() && !is_the_servers_own(name) &&
                        !is_one_of(before, {"INTO", "INSERT", "IGNORE", "REPLACE", "WITH", "RECURSIVE"});
    if (is_in_a_name(c) && !is_in_a_name(last)) before = std::exchange(name, "");
    if (is_in_a_name(c)) name += c;
    if (!is_in_a_name(c) && c > ' ' && (length == 1 || c == '\'')) name.clear();
    last = c;
    sql.remove_prefix(length);
  }
  return lexed;
}

/// Also in a quoted name or a string. The word is in lower case.
bool mentions(std::string_view sql, std::string_view word) {
  const auto is_same = [](char given, char wanted) {
    return given == wanted || (is_letter(given) && given - 'A' + 'a' == wanted);
  };
  return std::search(sql.begin(), sql.end(), word.begin(), word.end(), is_same) != sql.end();
}

}  // namespace

Reading read_sql(std::string_view sql) {
  Lexed lexed = lex(sql);
  std::vector<std::string>& words = lexed.words;
  words.resize(std::max<std::size_t>(words.size(), 3));
  const std::string& verb = words[0];
  Reading reading;
  reading.returns_to_savepoint = verb == "ROLLBACK" && (words[1] == "TO" || words[2] == "TO");
  if (is_one_of(verb, {"COMMIT", "XA"}) || (verb == "BEGIN" && words[1] != "NOT") ||
      (verb == "START" && words[1] == "TRANSACTION") ||
      (verb == "ROLLBACK" && !reading.returns_to_savepoint)) {
    reading.transaction_control = verb;
  }
  const bool is_plain = is_one_of(verb, {"SELECT", "WITH", "VALUES", "INSERT", "UPDATE", "DELETE", "REPLACE",
                                         "SHOW", "DO", "SAVEPOINT", "RELEASE", "ROLLBACK"});
  reading.changes_rows = is_one_of(verb, {"INSERT", "UPDATE", "DELETE", "REPLACE"});
  reading.calls_code = lexed.calls_code;
  reading.asks_about_the_last = verb == "SHOW" || verb == "GET" || std::ranges::count(words, "ROW_COUNT") > 0;
  const bool shows_diagnostics = verb == "SHOW" && is_one_of(words[1], {"WARNINGS", "ERRORS", "COUNT"});
  reading.is_for_text =
      (shows_diagnostics || is_one_of(verb, {"GET", "SAVEPOINT", "RELEASE", "ROLLBACK"})) &&
      sql.substr(0, sql.find_last_not_of("; \t\r\n")).find_first_of(";?") == std::string_view::npos;
  reading.has_own_zone =
      (verb == "SET" && words[1] == "STATEMENT" && std::ranges::count(words, "TIME_ZONE") > 0) ||
      (sql.find("/*+") != std::string_view::npos && mentions(sql, "time_zone"));
  reading.forbids_writes =
      verb == "SET" && (std::ranges::count(words, "ONLY") > 0 || mentions(sql, "_read_only"));
  reading.changes_session = !is_plain || reading.calls_code || reading.has_own_zone ||
                            std::ranges::any_of(words, [](const std::string& word) {
                              return is_one_of(word, {"@", "GET_LOCK", "RELEASE_ALL_LOCKS"});
                            });
  reading.outlasts_a_reset = verb == "SET" && words[1] == "RESOURCE";
  reading.frees_locks = std::ranges::count(words, "RELEASE_ALL_LOCKS") > 0;
  reading.hides_writes = verb == "CALL" || std::ranges::count(words, "SESSION_TRACK_TRANSACTION_INFO") > 0;
  reading.relaxes_checks = reading.changes_session && mentions(sql, "unique_checks");
  reading.names_a_temporary_table = !is_plain && std::ranges::count(words, "TEMPORARY") > 0;
  reading.searches_full_text = std::ranges::count(words, "AGAINST") > 0;
  reading.names_insert_id =
      std::ranges::count(words, "LAST_INSERT_ID") + std::ranges::count(words, "RETURNING") > 0;
  return reading;
}

Tokens::Tokens(std::string_view sql, bool has_escapes) {
  bool is_in_a_word = false;
  for (std::size_t at = 0; at < sql.size();
       at += std::min(length_to_skip(sql.substr(at), has_escapes), sql.size())) {
    const char c = in_upper_case(sql[at]);
    const bool goes_on = is_in_a_word && is_in_a_name(c) && c != '`' && c != '"';
    is_in_a_word = goes_on || is_letter(c) || c == '.' || c == '@';
    if (goes_on) {
      words.back() += c;
    } else if (is_in_a_word || c == '(' || c == ')' || c == '?') {
      words.emplace_back(1, c);
      offsets.push_back(at);
    }
  }
}

std::size_t Tokens::start_of_upsert() const {
  constexpr std::array<std::string_view, 4> clause{"ON", "DUPLICATE", "KEY", "UPDATE"};
  return static_cast<std::size_t>(std::search(words.begin(), words.end(), clause.begin(), clause.end()) -
                                  words.begin());
}

}  // namespace troth::mariadb
