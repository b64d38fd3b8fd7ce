#include "resources/mariadb/sql_text.hpp"

#include "resources/sql/conventions.hpp"

#include <vector>

namespace troth::mariadb {
namespace {

using sql::is_one_of;

bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_'; }

/// The length of the comment, string or quoted name that the text starts with. Otherwise 1.
std::size_t length_to_skip(std::string_view text) {
  // The server runs what is inside these.
  if (text.starts_with("/*!")) return 3;
  if (text.starts_with("/*M!")) return 4;
  if (text.starts_with("/*")) return std::min(text.find("*/", 2), text.size()) + 2;
  if (text.starts_with('#') || (text.starts_with("--") && text.size() > 2 && text[2] <= ' '))
    return text.find('\n');
  if (text[0] != '\'' && text[0] != '"' && text[0] != '`') return 1;
  std::size_t end = 1;
  while (end < text.size() && text[end] != text[0]) end += text[end] == '\\' && text[0] != '`' ? 2U : 1U;
  return end + 1;
}

/// In upper case. The @ of a variable counts as one.
std::vector<std::string> words_of(std::string_view sql) {
  std::vector<std::string> words;
  while (!sql.empty()) {
    std::string word;
    for (; !sql.empty() && is_letter(sql[0]); sql.remove_prefix(1))
      word += sql[0] >= 'a' ? static_cast<char>(sql[0] - 'a' + 'A') : sql[0];
    if (!word.empty()) words.push_back(std::move(word));
    if (sql.starts_with('@')) words.emplace_back("@");
    if (!sql.empty()) sql.remove_prefix(std::min(length_to_skip(sql), sql.size()));
  }
  return words;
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
  std::vector<std::string> words = words_of(sql);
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
  reading.changes_session = !is_plain || std::ranges::any_of(words, [](const std::string& word) {
    return is_one_of(word, {"@", "GET_LOCK", "RELEASE_ALL_LOCKS"});
  });
  reading.frees_locks = std::ranges::count(words, "RELEASE_ALL_LOCKS") > 0;
  reading.hides_writes = std::ranges::count(words, "SESSION_TRACK_TRANSACTION_INFO") > 0;
  reading.relaxes_checks = reading.changes_session && mentions(sql, "unique_checks");
  reading.names_a_temporary_table = !is_plain && std::ranges::count(words, "TEMPORARY") > 0;
  reading.names_insert_id =
      std::ranges::count(words, "LAST_INSERT_ID") + std::ranges::count(words, "RETURNING") > 0;
  return reading;
}

}  // namespace troth::mariadb
