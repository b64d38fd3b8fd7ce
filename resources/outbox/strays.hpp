#pragma once

// Committed messages that no relay will read: those of an application or an outbox that was renamed or moved,
// and those in a copy of the table in another schema.

#include <troth/manager.hpp>

namespace troth::outbox {

struct Strays {
  std::string resource;  ///< The database.
  std::string table;     ///< With its schema.
  std::string box;       ///< The names of the application and the outbox that sent them.
  std::uint64_t count = 0;

  [[nodiscard]] Check as_check() const;
};

/// Looks in each of the manager's databases that answers. Others may share those, so it lists only messages
/// that have been due for a while, and whose latest sender is gone. It blocks, and may watch them for 2 s.
[[nodiscard]] std::vector<Strays> find_strays(const Manager& manager);

}  // namespace troth::outbox
