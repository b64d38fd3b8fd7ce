#include "resources/postgres/sql_text.hpp"

#include "resources/sql/conventions.hpp"

#include <algorithm>
#include <utility>

namespace troth::postgres {
namespace {

using sql::is_one_of;

/// Of one statement, in upper case.
struct Words : std::vector<std::string_view> {
  /// Empty past the end.
  [[nodiscard]] std::string_view word(std::size_t i) const { return i < size() ? (*this)[i] : ""; }
  [[nodiscard]] bool mention(std::initializer_list<std::string_view> choices) const {
    return std::ranges::any_of(*this, [&](std::string_view each) { return is_one_of(each, choices); });
  }
};

bool sets_locally(const Words& words) {
  return words[0] == "SET" && is_one_of(words.word(1), {"LOCAL", "TRANSACTION", "CONSTRAINTS"});
}

bool locks_for_the_session(const Words& words) {
  return words.mention(
      {"PG_ADVISORY_LOCK", "PG_TRY_ADVISORY_LOCK", "PG_ADVISORY_LOCK_SHARED", "PG_TRY_ADVISORY_LOCK_SHARED"});
}

/// Whether it does, by its very text, what only the same session can make use of.
bool sets_session(const Words& words) {
  const std::string_view verb = words[0];
  if (verb == "SET") return !sets_locally(words);
  for (std::size_t i = 1; i < words.size(); ++i) {
    const bool makes_it =
        (verb == "CREATE" && i <= 3 && is_one_of(words[i - 1], {"CREATE", "LOCAL", "GLOBAL", "REPLACE"})) ||
        (verb == "SELECT" && words[i - 1] == "INTO");
    if (makes_it && is_one_of(words[i], {"TEMP", "TEMPORARY"})) return true;
  }
  if (is_one_of(verb, {"CREATE", "ALTER", "GRANT", "REVOKE"})) return false;
  return is_one_of(verb, {"PREPARE", "LISTEN", "LOAD"}) || (verb == "DECLARE" && words.mention({"HOLD"})) ||
         (words.mention({"SET_CONFIG"}) && !words.mention({"TRUE"})) || locks_for_the_session(words);
}

void read_statement(const Words& words, bool is_first, Reading& reading) {
  const std::string_view verb = words[0];
  const bool to_savepoint = verb == "ROLLBACK" && (words.word(1) == "TO" || words.word(2) == "TO");
  const bool prepares = verb == "PREPARE" && words.word(1) == "TRANSACTION" && !words.mention({"AS"});
  if (prepares ||
      (is_one_of(verb, {"BEGIN", "START", "COMMIT", "END", "ROLLBACK", "ABORT"}) && !to_savepoint)) {
    reading.transaction_control = prepares ? "PREPARE TRANSACTION" : verb;
  }

  const bool is_query =
      is_one_of(verb, {"SELECT", "WITH", "VALUES", "TABLE", "INSERT", "UPDATE", "DELETE", "MERGE"});
  const bool is_local =
      is_one_of(verb, {"SHOW", "LOCK", "NOTIFY", "SAVEPOINT", "RELEASE", "ROLLBACK", "TRUNCATE"}) ||
      sets_locally(words);
  reading.changes_session |= !(is_query || is_local) || words.mention({"SET_CONFIG", "TEMP", "TEMPORARY"}) ||
                             locks_for_the_session(words);
  // With standard_conforming_strings off, what looks like a later statement may be inside a string.
  reading.precedes_snapshot =
      (is_first || reading.precedes_snapshot) &&
      is_one_of(verb, {"SET", "RESET", "SHOW", "LOCK", "SAVEPOINT", "RELEASE", "ROLLBACK"}) &&
      words.word(1) != "CONSTRAINTS";
  reading.restricts |=
      verb == "SET" && words.mention({"ROLE", "AUTHORIZATION", "ONLY", "TRANSACTION_READ_ONLY"});
  reading.forbids_writes |= verb == "SET" && words.mention({"ONLY", "TRANSACTION_READ_ONLY"});
  reading.returns_to_savepoint = to_savepoint;
  reading.is_query = is_query;
  reading.takes_locks |=
      !is_query || words.mention({"INSERT", "UPDATE", "DELETE", "MERGE", "SHARE", "PG_ADVISORY_XACT_LOCK",
                                  "PG_ADVISORY_XACT_LOCK_SHARED"});
  reading.sets_session |= sets_session(words);
  reading.asks_for_last_number |= words.mention({"LASTVAL"});
  reading.copies_with_client |= verb == "COPY" && words.mention({"STDIN", "STDOUT"});
}

}  // namespace

Reading read_sql(std::string_view sql) {
  Reading reading;
  bool is_first = true;
  for (Lexer lexer{sql}; !lexer.at_end();) {
    const Tokens tokens = lexer.statement();
    Words words;
    for (const Token& token : tokens) {
      if (token.kind == Token::Kind::word) words.emplace_back(token.word);
    }
    if (words.empty()) continue;
    reading.tables = is_first ? tables_if_plain(tokens) : std::nullopt;
    reading.calls_code |= !reading.tables && calls_code(tokens);
    read_statement(words, std::exchange(is_first, false), reading);
  }
  return reading;
}

bool is_write_tag(std::string_view tag) {
  return is_one_of(tag.substr(0, tag.find(' ')),
                   {"INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE", "NOTIFY", "LISTEN", "UNLISTEN"});
}

}  // namespace troth::postgres
