#pragma once

#include <troth/task.hpp>

#include <mutex>
#include <optional>

namespace troth::mariadb {

/// A yes or no that is too slow to ask the server for each time. Thread-safe.
class RecentAnswer {
 public:
  /// Nothing if it was asked longer ago than that, or never.
  [[nodiscard]] std::optional<bool> within(Duration max_age) const {
    const std::lock_guard lock{mutex_};
    return Deadline::clock::now() < asked_at_ + max_age ? answer_ : std::nullopt;
  }

  void keep(bool answer, Deadline asked_at) {
    const std::lock_guard lock{mutex_};
    answer_ = answer;
    asked_at_ = asked_at;
  }

 private:
  mutable std::mutex mutex_;
  std::optional<bool> answer_;
  Deadline asked_at_{};
};

}  // namespace troth::mariadb
