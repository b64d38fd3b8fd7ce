#pragma once

// The parts that a scope can have in a transaction, and how each commits and undoes its work. Each `undo`
// never throws, and its `error` is null if the scope was only asked to roll back.

#include <troth/scope.hpp>

#include <variant>

namespace troth::detail {

/// Shares the transaction of an outer scope, so a failure dooms all of that.
struct Joined {
  static void undo(Frame& frame, const std::exception_ptr& error);
};

/// Shares it from a savepoint on, and can undo its own work alone.
struct Nested {
  Task<> commit(Frame& frame) const;
  Task<> undo(Frame& frame, std::exception_ptr error) const;

  Savepoint savepoint{};
};

/// Began the transaction, and ends it.
class Owner {
 public:
  Task<> commit(Frame& frame);
  Task<> undo(Frame& frame, std::exception_ptr error);
  /// Whether the transaction rolled back for a reason that may not recur.
  [[nodiscard]] bool is_worth_retrying() const { return worth_retrying_; }

  Frame* suspended = nullptr;  ///< The outer scope, if that has a transaction of its own.

 private:
  Task<> roll_back(Frame& frame, std::exception_ptr error);

  bool worth_retrying_ = false;
};

using Role = std::variant<Joined, Nested, Owner>;

/// An inner transaction's AfterCommitError would tell this scope's caller that its work has committed.
[[nodiscard]] std::exception_ptr as_own_failure(Frame& frame, const std::exception_ptr& error);

}  // namespace troth::detail
