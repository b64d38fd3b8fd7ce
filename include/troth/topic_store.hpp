#pragma once

// For a resource that keeps messages by topic, so that `troth topics` and `troth requeue` can reach them.

#include <troth/task.hpp>

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace troth {

struct TopicDepth {
  std::string topic;
  std::uint64_t messages = 0;  ///< Committed ones, also those that a consumer holds now.
};

/// A second base of such a Resource. One process at a time has the store. Thread-safe.
class TopicStore {
 public:
  /// A topic's dead letters are in the topic of its name with this ending.
  static constexpr std::string_view dead_suffix = ".dead";

  /// Each topic that holds a message. It reads them all.
  virtual Task<std::vector<TopicDepth>> async_depths() const = 0;
  [[nodiscard]] std::vector<TopicDepth> depths() const { return block_on(async_depths()); }

  /// Moves the topic's dead letters to its end, in their order and with a fresh count of deliveries. It
  /// leaves those that a consumer holds. Says how many it moved.
  virtual Task<std::uint64_t> async_requeue(std::string topic) = 0;
  std::uint64_t requeue(std::string topic) { return block_on(async_requeue(std::move(topic))); }

  /// By this the command finds the application, if the journal has no folder.
  [[nodiscard]] virtual const std::filesystem::path& folder() const = 0;

 protected:
  ~TopicStore() = default;
};

}  // namespace troth
