#pragma once

#include <functional>

namespace troth {

/// How a transaction ended.
enum class Outcome { committed, rolled_back, in_doubt, heuristic };

/// Hooks into the life of a transaction. Each is optional. They run in the order of these fields, and
/// within one kind in the order of registration.
///
/// Only before_commit can change the outcome. After a commit, the first error of the others reaches
/// the caller as AfterCommitError, once all have run. Any other error of theirs is logged.
struct Callbacks {
  /// An inner scope sets the transaction aside, and then gives it back.
  std::function<void()> suspend{};
  std::function<void()> resume{};
  /// May still write. To throw is a veto: the transaction rolls back, and the caller gets that error.
  std::function<void()> before_commit{};
  /// Before a commit and before a rollback.
  std::function<void()> before_completion{};
  /// The transaction is over by now, so a scope started in one of these three begins a new one.
  std::function<void()> after_commit{};
  std::function<void()> after_rollback{};
  std::function<void(Outcome)> after_completion{};
};

}  // namespace troth
