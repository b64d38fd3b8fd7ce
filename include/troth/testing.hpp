#pragma once

// Runs the resource contract against an adapter. Link troth::testing. See docs/resources.md.

#include <troth/manager.hpp>

#include <functional>
#include <string>
#include <vector>

namespace troth::testing {

/// How the kit uses an adapter. Its store must be empty at first.
struct Subject {
  /// Adds the resource under that name. Called again after each restart, for the same store.
  std::function<void(Manager& manager, const std::string& name)> add;
  /// Writes the key, in the manager's current scope.
  std::function<void(Manager& manager, const std::string& name, int key)> write;
  /// Every key that has been committed so far, as often as it was. Called outside any scope.
  std::function<std::vector<int>(Manager& manager, const std::string& name)> read;
  /// Whether `read` would wait for a prepared branch. Then it is not called while there is one.
  bool read_waits_for_locks = false;
};

/// Gives one line for each rule that the adapter broke, and none if it passed. It stops at the first breach
/// that would confuse the later checks. The journal is in memory. It blocks, and uses threads of its own.
[[nodiscard]] std::vector<std::string> check_resource(const Subject& subject);

}  // namespace troth::testing
