#pragma once

#include <troth/callbacks.hpp>
#include <troth/decision.hpp>
#include <troth/task.hpp>

namespace troth::detail {

/// The caller, as a service's part of its transaction sees it.
class Superior {
 public:
  [[nodiscard]] virtual const Decision::Caller& caller() const = 0;
  /// For BranchContext::callers.
  [[nodiscard]] virtual const std::vector<std::string>& callers() const = 0;

  /// Whether a callback waits for the outcome. A reader's word may be lost, or be a rollback that only frees
  /// it.
  [[nodiscard]] virtual bool must_hear_the_outcome() const = 0;

  /// The part has written, or must hear. Ends when the caller asks it to prepare, or gives false if it never
  /// will.
  virtual Task<bool> wants_a_vote() = 0;
  /// Tells the caller that the part can commit, and gives its word. Ending::unknown if that is too slow.
  virtual Task<Ending> vote(bool is_recorded) = 0;
  /// The commit leaves something to recovery.
  virtual void note_unfinished() noexcept = 0;
  /// For a part that is in doubt, and has let go of its branches: how it ends, if this process learns that.
  virtual Task<Outcome> outcome_of_recovery() = 0;

 protected:
  ~Superior() = default;
};

}  // namespace troth::detail
