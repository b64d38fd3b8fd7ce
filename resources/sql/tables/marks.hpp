#pragma once

#include "resources/sql/tables/tables.hpp"

namespace troth::tables {

extern const Schema marks_schema;

/// What a barrier or an inbox knows of a key. The numbers are stored.
enum class Mark {
  reserved = 0,  ///< Tried, and still to be confirmed or cancelled. It is never pruned.
  applied = 1,   ///< A message that was seen, or a saga step that was tried.
  confirmed = 2,
  cancelled = 3,
};

/// The rows of one barrier or inbox. Each call works in a branch of the database. Thread-safe.
class Marks {
 public:
  /// Throws ConfigError.
  Marks(Database& database, const char* kind, const std::string& name, Duration keep);

  /// Comes first. Checks the key and the scope, creates the table, and prunes now and then.
  Task<> get_ready(const Branch& branch, const std::string& key);

  /// These lock the row. `add` gives the mark that was there instead, after a wait for whoever is adding one.
  Task<std::optional<Mark>> add(Branch& branch, const std::string& key, Mark mark);
  Task<std::optional<Mark>> find(Branch& branch, const std::string& key);
  Task<> change(Branch& branch, const std::string& key, Mark mark);
  /// InnoDB shows a commit before its log is synced. So a repeat that relies on the row must change it, and
  /// its own commit then waits for both. `add` does that by itself.
  Task<> count_repeat(Branch& branch, const std::string& key);

  Task<std::size_t> prune();

  [[nodiscard]] Database& database() const { return database_; }
  [[nodiscard]] const std::string& title() const { return title_; }

 private:
  /// Removes up to one batch of old rows, and says how many.
  Task<std::size_t> prune_some();
  Task<SqlResult> run(Branch& branch, Statement statement);

  Database& database_;
  std::string owner_;
  std::string title_;
  Duration keep_;
  std::atomic<std::uint64_t> calls_ = 0;
  Tables tables_;
};

}  // namespace troth::tables
