#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace troth::mariadb {

/// What the text of one statement says about it.
struct Reading {
  /// Its first word, if it begins or ends a transaction.
  std::string transaction_control;
  bool changes_rows = false;  ///< It is an INSERT, UPDATE, DELETE or REPLACE.
  /// Whether it may leave something on the connection that outlasts the transaction.
  bool changes_session = false;
  bool outlasts_a_reset = false;
  bool names_insert_id = false;  ///< It may set LAST_INSERT_ID() with no word in its reply.
  /// Whether it calls a function that may not be the server's own. Not all that one changes is reported.
  bool calls_code = false;
  bool has_own_zone = false;         ///< By SET STATEMENT, or by a hint.
  bool forbids_writes = false;       ///< It may make the session read-only.
  bool asks_about_the_last = false;  ///< As ROW_COUNT() does, so no statement of Troth's may come between.
  bool returns_to_savepoint = false;
  /// Whether it is one statement for certain, of a kind that MySQL cannot prepare. To try would cost a round
  /// trip, and the warnings of the statement before.
  bool is_for_text = false;
  /// Whether it frees the user locks by which recovery knows the session.
  bool frees_locks = false;
  /// Whether it may make the server forget to report that the transaction has written.
  bool hides_writes = false;
  /// Whether it may turn unique_checks off.
  bool relaxes_checks = false;
  bool searches_full_text = false;  ///< That finds only what has committed.
  bool names_a_temporary_table = false;
};

[[nodiscard]] Reading read_sql(std::string_view sql);

/// A statement's words, brackets and question marks. None is from a comment or from quotes.
struct Tokens {
  explicit Tokens(std::string_view sql, bool has_escapes = true);

  /// The place of ON DUPLICATE KEY UPDATE among them, or else their number.
  [[nodiscard]] std::size_t start_of_upsert() const;

  std::vector<std::string> words;    ///< In upper case.
  std::vector<std::size_t> offsets;  ///< Of each, in the text.
};

}  // namespace troth::mariadb
