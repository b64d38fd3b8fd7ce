#pragma once

#include "resources/postgres/conversation.hpp"

#include <mutex>

namespace troth::postgres {

/// What a batch must know of its database. It checks deferrable keys after each member, as that member's own
/// commit would, and must then put each back into the mode that it was declared with.
struct CatalogFacts {
  [[nodiscard]] static const char* question();
  [[nodiscard]] static CatalogFacts from(const Reply& answer);
  /// Its answer is equal to this if nothing has changed. In most databases it is quicker than the question.
  [[nodiscard]] Request check() const;

  /// Adds what must follow SET CONSTRAINTS ALL IMMEDIATE.
  void add_way_back(std::vector<Request>& requests) const;

  friend bool operator==(const CatalogFacts&, const CatalogFacts&) = default;

  bool has_deferrables = false;
  /// Only a real commit ends a member that reaches one of these. A foreign server checks its own constraints
  /// then. And what a deferred trigger sets off waits for its end at a commit, but not at SET CONSTRAINTS.
  bool has_foreign_tables = false;
  bool has_deferrable_triggers = false;
  std::string immediate_ones{};  ///< Those that are INITIALLY IMMEDIATE, as SET CONSTRAINTS takes them.
  bool has_a_way_back = true;    ///< Each of those can be named, apart from all that are not.
  /// A foreign key is NOT VALID. The server checks it again for a row that its transaction has changed
  /// before, so an old orphan fails only in a batch, and code may catch that.
  bool may_have_orphans = false;
};

/// What the latest batch has found. The next one relies on it, and checks it before it commits. Thread-safe.
class KnownCatalogFacts {
 public:
  [[nodiscard]] std::optional<CatalogFacts> get() const {
    const std::lock_guard lock{mutex_};
    return known_;
  }
  void set(std::optional<CatalogFacts> known) {
    const std::lock_guard lock{mutex_};
    known_ = std::move(known);
  }

 private:
  mutable std::mutex mutex_;
  std::optional<CatalogFacts> known_;
};

}  // namespace troth::postgres
