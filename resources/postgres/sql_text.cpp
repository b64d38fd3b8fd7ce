#include "resources/postgres/sql_text.hpp"

#include "resources/sql/conventions.hpp"

#include <algorithm>
#include <utility>
#include <vector>

namespace troth::postgres {
namespace {

using sql::is_one_of;
using Words = std::vector<std::string_view>;

/// Whether it does, by its very text, what only the same session can make use of.
bool sets_session(const Words& words) {
  const auto mentions = [&](std::initializer_list<std::string_view> choices) {
    return std::ranges::any_of(words, [&](std::string_view each) { return is_one_of(each, choices); });
  };
  const std::string_view verb = words[0];
  const std::string_view second = words.size() > 1 ? words[1] : "";
  if (verb == "SET") return !is_one_of(second, {"LOCAL", "TRANSACTION", "CONSTRAINTS"});
  for (std::size_t i = 1; i < words.size(); ++i) {
    const bool makes_it =
        (verb == "CREATE" && i <= 3 && is_one_of(words[i - 1], {"CREATE", "LOCAL", "GLOBAL", "REPLACE"})) ||
        (verb == "SELECT" && words[i - 1] == "INTO");
    if (makes_it && is_one_of(words[i], {"TEMP", "TEMPORARY"})) return true;
  }
  if (verb == "CREATE" || verb == "ALTER" || verb == "GRANT" || verb == "REVOKE") return false;
  return is_one_of(verb, {"PREPARE", "LISTEN", "LOAD"}) || (verb == "DECLARE" && mentions({"HOLD"})) ||
         (mentions({"SET_CONFIG"}) && !mentions({"TRUE"})) ||
         mentions({"PG_ADVISORY_LOCK", "PG_TRY_ADVISORY_LOCK", "PG_ADVISORY_LOCK_SHARED",
                   "PG_TRY_ADVISORY_LOCK_SHARED"});
}

void read_statement(const Words& words, bool is_first, Reading& reading) {
  const auto word = [&](std::size_t i) { return i < words.size() ? words[i] : std::string_view{}; };
  const auto mentions = [&](std::initializer_list<std::string_view> choices) {
    return std::ranges::any_of(words, [&](std::string_view each) { return is_one_of(each, choices); });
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
  reading.forbids_writes |= verb == "SET" && mentions({"ONLY", "TRANSACTION_READ_ONLY"});
  reading.returns_to_savepoint = to_savepoint;
  reading.is_query = is_query;
  reading.takes_locks |= !is_query || mentions({"INSERT", "UPDATE", "DELETE", "MERGE", "SHARE",
                                                "PG_ADVISORY_XACT_LOCK", "PG_ADVISORY_XACT_LOCK_SHARED"});
  reading.sets_session |= sets_session(words);
  reading.asks_for_last_number |= mentions({"LASTVAL"});
  reading.copies_with_client |= verb == "COPY" && mentions({"STDIN", "STDOUT"});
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
