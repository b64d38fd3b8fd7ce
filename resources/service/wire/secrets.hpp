#pragma once

#include <troth/task.hpp>

#include <filesystem>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

namespace troth::wire {

/// Throws ConfigError, which does not quote it, if it is too short. `key` is the setting's name.
void check_secret(const std::string& secret, const std::string& key);

/// The secrets of one side, as given or from a file. Thread-safe.
class Secrets {
 public:
  using List = std::vector<std::string>;

  /// Empty ones are left out. Throws ConfigError.
  Secrets(std::string secret, std::string other_secret, std::filesystem::path file);

  /// Never empty. While the file cannot be used, its last good content holds.
  [[nodiscard]] std::shared_ptr<const List> current();

 private:
  [[nodiscard]] List read_file() const;

  std::filesystem::path file_;
  std::mutex mutex_;
  std::shared_ptr<const List> list_;
  Deadline next_look_{};
};

}  // namespace troth::wire
