#pragma once

#include "resources/postgres/conversation.hpp"

#include <mutex>

namespace troth::postgres {

/// The deferrable constraints of a database. A batch checks them after each member, as that member's own
/// commit would, and must then put each back into the mode that it was declared with.
struct Deferrables {
  /// What to ask of the catalog.
  [[nodiscard]] static const char* question();
  [[nodiscard]] static Deferrables from(const Reply& answer);
  /// Its answer is equal to this if nothing has changed. It is quicker if there are none.
  [[nodiscard]] Request check() const;

  /// Adds what must follow SET CONSTRAINTS ALL IMMEDIATE.
  void add_way_back(std::vector<Request>& requests) const;

  friend bool operator==(const Deferrables&, const Deferrables&) = default;

  bool exist = false;
  std::string immediate_ones{};  ///< Those that are INITIALLY IMMEDIATE, as SET CONSTRAINTS takes them.
  bool have_a_way_back = true;   ///< Each of those can be named, apart from all that are not.
};

/// What the latest batch has found. The next one relies on it, and checks it before it commits. Thread-safe.
class KnownDeferrables {
 public:
  [[nodiscard]] std::optional<Deferrables> get() const {
    const std::lock_guard lock{mutex_};
    return known_;
  }
  void set(std::optional<Deferrables> known) {
    const std::lock_guard lock{mutex_};
    known_ = std::move(known);
  }

 private:
  mutable std::mutex mutex_;
  std::optional<Deferrables> known_;
};

}  // namespace troth::postgres
