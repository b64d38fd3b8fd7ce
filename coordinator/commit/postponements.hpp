#pragma once

#include <troth/batch.hpp>

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

namespace troth::detail {

struct Enlisted;

/// The calls of a transaction that may yet commit in a batch. While it is open, no branch has heard of any
/// call or savepoint. Thread-safe.
class Postponements {
 public:
  struct Call {
    Enlisted* enlisted;
    std::shared_ptr<const PostponedCall> call;
    std::size_t depth;  ///< How many of the savepoints came before it.
  };

  /// With no room, it is closed from the start.
  explicit Postponements(std::size_t room) : room_(room), is_open_(room > 0) {}

  [[nodiscard]] bool is_open() const { return is_open_; }
  /// Returns false if it is closed, or has no room for the call. `depth` may throw. No other call is added or
  /// dropped meanwhile.
  [[nodiscard]] bool add(Enlisted& enlisted, std::shared_ptr<const PostponedCall> call,
                         const std::function<std::size_t()>& depth);
  /// Drops the calls since that savepoint.
  void return_to(std::size_t depth);
  void release(std::size_t depth);

  [[nodiscard]] std::vector<Call> calls() const;
  [[nodiscard]] std::size_t bytes() const;
  /// Gives the calls, which the transaction must now make itself.
  [[nodiscard]] std::vector<Call> close();

 private:
  mutable std::mutex mutex_;
  std::size_t room_;
  std::size_t bytes_ = 0;
  std::atomic<bool> is_open_;
  std::vector<Call> calls_;
};

}  // namespace troth::detail
