#pragma once

#include <troth/errors.hpp>

#include <cstdint>
#include <map>
#include <mutex>

namespace troth::detail {

/// Tells which failed deliveries do not count against their message. Thread-safe.
///
/// A resource that is down soon shows as that. So a message that only ever meets lost connections is what
/// breaks them, and must reach the dead letters like any other.
class Excuses {
 public:
  [[nodiscard]] bool grant(std::uint64_t message, Outage outage) {
    if (outage != Outage::cut) return outage == Outage::down;
    const std::lock_guard lock{mutex_};
    if (cuts_.size() == most_messages && !cuts_.contains(message)) cuts_.clear();
    return ++cuts_[message] <= most_cuts;
  }

 private:
  static constexpr std::uint64_t most_cuts = 3;
  static constexpr std::size_t most_messages = 65'536;

  std::mutex mutex_;
  std::map<std::uint64_t, std::uint64_t> cuts_;
};

}  // namespace troth::detail
