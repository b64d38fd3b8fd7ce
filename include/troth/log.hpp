#pragma once

#include <memory>
#include <string_view>

namespace spdlog {
class logger;
}

namespace troth {

/// Where a manager and its resources log. Each message becomes one printable line. Thread-safe.
class Log {
 public:
  /// Without a logger, writes to standard error from level info up.
  explicit Log(std::shared_ptr<spdlog::logger> logger);

  /// Whether debug lines are kept, and so worth composing.
  [[nodiscard]] bool verbose() const noexcept;

  void debug(std::string_view message) const;
  void info(std::string_view message) const;
  void warn(std::string_view message) const;
  void error(std::string_view message) const;

 private:
  std::shared_ptr<spdlog::logger> logger_;
};

}  // namespace troth
