#pragma once

#include <troth/callbacks.hpp>

#include <exception>
#include <functional>
#include <mutex>
#include <vector>

namespace troth::detail {

/// The callbacks of a transaction, in order. Thread-safe, and a callback may register more.
class CallbackList {
 public:
  using Hook = std::function<void()> Callbacks::*;
  using Errors = std::vector<std::exception_ptr>;

  void add(Callbacks callbacks);
  [[nodiscard]] std::size_t size() const;
  /// Whether `complete` would call any.
  [[nodiscard]] bool awaits_outcome() const;

  /// Stops at the first that throws.
  void before_commit() const;

  /// Calls that hook of all, and adds what they throw to `errors`.
  void call(Hook hook, Errors& errors) const;

  /// Removes all but the first `keep`, and tells those the outcome.
  void complete(std::size_t keep, Outcome outcome, Errors& errors);
  /// Removes all, and calls none.
  void clear();

 private:
  template <class Call>
  void for_each(Hook hook, Call call) const;

  mutable std::mutex mutex_;
  std::vector<Callbacks> list_;
};

}  // namespace troth::detail
