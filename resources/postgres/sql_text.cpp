#include "resources/postgres/sql_text.hpp"

#include "resources/sql/conventions.hpp"

#include <algorithm>
#include <utility>
#include <vector>

namespace troth::postgres {
namespace {

using sql::is_one_of;
using Words = std::vector<std::string>;

bool starts_word(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' || (c & 0x80) != 0;
}
bool continues_word(char c) { return starts_word(c) || (c >= '0' && c <= '9'); }

/// Splits SQL into statements of upper-case words. Strings, quoted names and comments are passed over.
class Lexer {
 public:
  explicit Lexer(std::string_view sql) : rest_(sql) {}

  [[nodiscard]] bool at_end() const { return rest_.empty(); }

  Words statement() {
    Words words;
    // The body of a function in standard SQL has semicolons, up to its END.
    int blocks = 0;
    while (!rest_.empty() && (rest_.front() != ';' || blocks > 0)) {
      if (!starts_word(rest_.front())) {
        skip_other();
        continue;
      }
      words.push_back(word());
      if (words.back() == "E" && rest_.starts_with('\'')) skip_quoted(true);
      if (words.front() != "CREATE") continue;
      if (words.back() == "ATOMIC" || (blocks > 0 && words.back() == "CASE")) ++blocks;
      if (blocks > 0 && words.back() == "END") --blocks;
    }
    skip(1);
    return words;
  }

 private:
  void skip(std::size_t count) { rest_.remove_prefix(std::min(count, rest_.size())); }

  std::string word() {
    std::string word;
    for (; !rest_.empty() && (continues_word(rest_.front()) || rest_.front() == '$'); skip(1)) {
      const char c = rest_.front();
      word += c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c;
    }
    return word;
  }

  void skip_other() {
    if (rest_.starts_with("--")) {
      skip(rest_.find_first_of("\r\n"));
    } else if (rest_.starts_with("/*")) {
      skip_comment();
    } else if (rest_.front() == '\'' || rest_.front() == '"') {
      skip_quoted(false);
    } else if (rest_.front() == '$') {
      skip_dollar_quoted();
    } else {
      skip(1);
    }
  }

  void skip_comment() {
    for (int depth = 0; !rest_.empty();) {
      const int change = rest_.starts_with("/*") ? 1 : rest_.starts_with("*/") ? -1 : 0;
      skip(change == 0 ? 1 : 2);
      depth += change;
      if (depth == 0) return;
    }
  }

  void skip_quoted(bool has_escapes) {
    const char mark = rest_.front();
    for (skip(1); !rest_.empty();) {
      const bool doubled = rest_.size() > 1 && rest_[0] == mark && rest_[1] == mark;
      if (!doubled && rest_.front() == mark) break;
      skip(doubled || (has_escapes && rest_.front() == '\\') ? 2 : 1);
    }
    skip(1);
  }

  void skip_dollar_quoted() {
    std::size_t end = 1;
    while (end < rest_.size() && (end == 1 ? starts_word(rest_[end]) : continues_word(rest_[end]))) ++end;
    if (end == rest_.size() || rest_[end] != '$') return skip(1);
    const std::string_view tag = rest_.substr(0, end + 1);
    skip(rest_.find(tag, tag.size()));
    skip(tag.size());
  }

  std::string_view rest_;
};

void read_statement(const Words& words, bool is_first, Reading& reading) {
  const auto word = [&](std::size_t i) {
    return i < words.size() ? std::string_view{words[i]} : std::string_view{};
  };
  const auto mentions = [&](std::initializer_list<std::string_view> choices) {
    return std::ranges::any_of(words, [&](const std::string& each) { return is_one_of(each, choices); });
  };
  const std::string_view verb = word(0);
  const bool to_savepoint = verb == "ROLLBACK" && (word(1) == "TO" || word(2) == "TO");
  const bool prepares = verb == "PREPARE" && word(1) == "TRANSACTION" && !mentions({"AS"});
  if (prepares ||
      (is_one_of(verb, {"BEGIN", "START", "COMMIT", "END", "ROLLBACK", "ABORT"}) && !to_savepoint)) {
    reading.transaction_control = prepares ? "PREPARE TRANSACTION" : verb;
  }

  const bool is_query =
      is_one_of(verb, {"SELECT", "WITH", "VALUES", "TABLE", "INSERT", "UPDATE", "DELETE", "MERGE"});
  const bool is_local =
      is_one_of(verb, {"SHOW", "LOCK", "NOTIFY", "SAVEPOINT", "RELEASE", "ROLLBACK", "TRUNCATE"}) ||
      (verb == "SET" && is_one_of(word(1), {"LOCAL", "TRANSACTION", "CONSTRAINTS"}));
  reading.changes_session |=
      !(is_query || is_local) ||
      mentions({"SET_CONFIG", "TEMP", "TEMPORARY", "PG_ADVISORY_LOCK", "PG_TRY_ADVISORY_LOCK",
                "PG_ADVISORY_LOCK_SHARED", "PG_TRY_ADVISORY_LOCK_SHARED"});
  // With standard_conforming_strings off, what looks like a later statement may be inside a string.
  reading.precedes_snapshot =
      (is_first || reading.precedes_snapshot) &&
      is_one_of(verb, {"SET", "RESET", "SHOW", "LOCK", "SAVEPOINT", "RELEASE", "ROLLBACK"}) &&
      word(1) != "CONSTRAINTS";
  reading.restricts |= verb == "SET" && mentions({"ROLE", "AUTHORIZATION", "ONLY", "TRANSACTION_READ_ONLY"});
  reading.returns_to_savepoint = to_savepoint;
  reading.is_query = is_query;
  reading.takes_locks |= !is_query || mentions({"INSERT", "UPDATE", "DELETE", "MERGE", "SHARE",
                                                "PG_ADVISORY_XACT_LOCK", "PG_ADVISORY_XACT_LOCK_SHARED"});
  reading.copies_with_client |= verb == "COPY" && mentions({"STDIN", "STDOUT"});
}

}  // namespace

Reading read_sql(std::string_view sql) {
  Reading reading;
  bool is_first = true;
  for (Lexer lexer{sql}; !lexer.at_end();) {
    if (const Words words = lexer.statement(); !words.empty())
      read_statement(words, std::exchange(is_first, false), reading);
  }
  return reading;
}

bool is_write_tag(std::string_view tag) {
  return is_one_of(tag.substr(0, tag.find(' ')),
                   {"INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE", "NOTIFY", "LISTEN", "UNLISTEN"});
}

}  // namespace troth::postgres
