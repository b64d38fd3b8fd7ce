#pragma once

#include <atomic>
#include <filesystem>
#include <memory>
#include <string>

namespace test {

/// While it lives, the journals and queues that this thread opens use it in place of the real file system.
/// It must outlive them.
class FaultyDisk {
 public:
  enum class Fault {
    none,
    full,                  ///< A write stops short, and fails.
    sync_fails,            ///< What was appended stays readable.
    sync_fails_and_drops,  ///< What was appended is gone, as when the kernel gives up on the pages.
  };

  FaultyDisk();
  ~FaultyDisk();

  /// For the files whose path holds the text.
  void set(Fault fault, const std::string& part_of_path = "");

  /// From now on nothing more becomes durable.
  void cut_power();
  /// Once the stores are closed: drops all that was not synced before the cut.
  void restore_power();

  /// Of write-ahead logs.
  [[nodiscard]] int log_syncs(const std::string& part_of_path) const;

  struct State;

 private:
  std::shared_ptr<State> state_;
};

/// The folder's newest write-ahead log.
std::filesystem::path write_ahead_log(const std::filesystem::path& folder);

}  // namespace test
