#pragma once

#include <troth/task.hpp>

#include <cstdint>
#include <functional>
#include <map>
#include <mutex>
#include <utility>

namespace troth::detail {

/// Calls functions at their deadlines. Nearly all are cancelled first, so that wakes no thread. Thread-safe.
class Alarms {
 public:
  using Id = std::pair<Deadline, std::uint64_t>;

  [[nodiscard]] Id set(Deadline deadline, std::function<void()> ring);

  /// The alarm may be ringing at this moment.
  void cancel(const Id& id);

  /// Never ends.
  Task<> keep_watch();

 private:
  [[nodiscard]] std::function<void()> take_due();

  std::mutex mutex_;
  std::map<Id, std::function<void()>> alarms_;
  std::uint64_t count_ = 0;
  Deadline wakes_at_ = no_deadline;
  Event wake_sooner_;
};

}  // namespace troth::detail
