#pragma once

// A journal in PostgreSQL, for any number of instances. Link troth::postgres. See docs/journals.md.

#include <troth/access.hpp>
#include <troth/credentials.hpp>
#include <troth/shared_journal.hpp>

#include <memory>
#include <string>

namespace troth {

struct PostgresJournalOptions {
  static constexpr Duration shortest_lease = std::chrono::seconds{1};
  static constexpr Duration longest_lease = std::chrono::hours{24};

  /// The troth::Postgres resource with the same url, if there is one. When that writes, it carries the
  /// decision in its own commit, which saves a prepare and a sync.
  std::string resource{};
  /// How long an instance may be frozen or cut off before the others take over its work.
  Duration lease = std::chrono::seconds{10};
  Access access = Access::create;
  /// If set, it overrides the url's user and password.
  CredentialSource credentials{};
};

/// It connects when a Manager gets it, and then creates its tables if they are missing. Throws ConfigError.
[[nodiscard]] std::unique_ptr<SharedJournal> postgres_journal(const std::string& url,
                                                              const PostgresJournalOptions& options = {});

/// The SQL that creates those tables, for where the application may not.
[[nodiscard]] std::string postgres_journal_tables();

}  // namespace troth
