#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <unordered_map>

namespace troth::sql {

/// Remembers what the texts of recent statements say, since an application repeats a few. Thread-safe.
template <class Reading, Reading (*Read)(std::string_view)>
class Readings {
 public:
  [[nodiscard]] std::shared_ptr<const Reading> of(const std::string& sql) {
    if (sql.size() > longest_kept) return std::make_shared<const Reading>(Read(sql));
    std::unique_lock lock{mutex_};
    if (const auto known = known_.find(sql); known != known_.end()) return known->second;
    lock.unlock();
    auto reading = std::make_shared<const Reading>(Read(sql));
    lock.lock();
    if (known_.size() >= most_kept) known_.clear();
    known_.emplace(sql, reading);
    return reading;
  }

 private:
  static constexpr std::size_t longest_kept = 2048;
  static constexpr std::size_t most_kept = 512;

  std::mutex mutex_;
  std::unordered_map<std::string, std::shared_ptr<const Reading>> known_;
};

}  // namespace troth::sql
