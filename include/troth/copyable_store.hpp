#pragma once

// For a resource that keeps its store in a folder, which an operator may copy or move.

#include <troth/task.hpp>

#include <string>
#include <vector>

namespace troth {

/// Where a store came from.
struct Ancestry {
  /// What Scan::server was in the folders that this one was copied from.
  std::vector<std::string> servers{};
  /// Whether it may finish their branches. If so, its word counts for theirs.
  bool is_heir = false;
  /// Whether it is a copy that no operator has confirmed as a move.
  bool is_unconfirmed = false;
};

/// A second base of such a Resource. One process at a time has the store. A copy takes an identity of its
/// own, or recovery would take its word on a branch that only the original holds. Thread-safe.
class CopyableStore {
 public:
  [[nodiscard]] virtual Ancestry ancestry() const = 0;

  /// For `troth confirm-move`: the originals will never be used again. Durable when it ends.
  virtual Task<> confirm_move() = 0;

 protected:
  ~CopyableStore() = default;
};

}  // namespace troth
