#pragma once

// For metrics and tracing.

#include <troth/callbacks.hpp>
#include <troth/xid.hpp>

#include <chrono>
#include <cstddef>
#include <optional>
#include <span>
#include <string_view>

namespace troth {

/// Is told what a manager does. Calls come from any thread, several at once, and must be quick. The views
/// in an event last for the call. A listener must not call the manager, which shares its ownership.
class Listener {
 public:
  using Clock = std::chrono::steady_clock;

  /// One step of a commit, for one branch or for the journal.
  struct Step {
    const TransactionId& transaction;
    /// "prepare", "record_decision" (the journal's sync), "commit_prepared", "commit_one_phase", and others.
    std::string_view phase;
    std::string_view resource;  ///< Empty for the journal.
    Clock::time_point start;
    Clock::duration length;
    bool succeeded;
  };

  struct Ended {
    const TransactionId& transaction;
    std::string_view name;
    Outcome outcome;
    /// "none" for a commit. Otherwise "application", "marked", "timeout", "deadlock", "cancelled", "conflict"
    /// (one that a server found, and that a retry can settle), "resource" or "journal".
    std::string_view cause;
    Clock::time_point start;
    Clock::duration length;
  };

  /// One attempt at a batch. Its steps are told under its own id, and each member's end under the member's.
  struct Batch {
    const TransactionId& transaction;
    std::span<const TransactionId> members;  ///< In the order in which they ran, with those that failed.
    Outcome outcome;                         ///< After a rollback they are tried again.
  };

  /// What is left to recovery, as of its latest passes.
  struct Backlog {
    std::size_t unfinished = 0;
    std::size_t heuristic = 0;  ///< Of those.
    std::optional<std::chrono::system_clock::time_point> oldest{};
  };

  struct PoolUse {
    std::string_view resource;
    std::size_t size;
    std::size_t in_use;
    std::size_t waiting;
    std::optional<Clock::duration> waited;  ///< Set when a wait has just ended, with or without a connection.
  };

  virtual ~Listener() = default;

  virtual void on_step(const Step& /*step*/) noexcept {}
  virtual void on_ended(const Ended& /*ended*/) noexcept {}
  virtual void on_batch(const Batch& /*batch*/) noexcept {}
  virtual void on_backlog(const Backlog& /*backlog*/) noexcept {}
  virtual void on_pool(const PoolUse& /*use*/) noexcept {}
  /// After each background pass of recovery.
  virtual void on_resource(std::string_view /*resource*/, bool /*answered*/) noexcept {}
};

}  // namespace troth
