#pragma once

// Reads troth.toml, which docs/configuration.md describes. Link troth::config.

#include <troth/access.hpp>
#include <troth/attributes.hpp>
#include <troth/manager.hpp>

#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

namespace troth {

/// One `[resources.NAME]` table. `${...}` is expanded. A key that nobody asks for is refused as unknown.
/// Every error is a ConfigError that gives the line. It is valid only during the call that gets it.
class Settings {
 public:
  [[nodiscard]] virtual std::optional<std::string> text(std::string_view key) = 0;
  [[nodiscard]] virtual std::optional<bool> flag(std::string_view key) = 0;
  [[nodiscard]] virtual std::optional<std::uint64_t> count(std::string_view key, std::uint64_t least,
                                                           std::uint64_t most) = 0;
  [[nodiscard]] virtual std::optional<Duration> duration(std::string_view key) = 0;
  /// A relative one starts at the config file.
  [[nodiscard]] virtual std::optional<std::filesystem::path> path(std::string_view key) = 0;

  [[noreturn]] virtual void refuse(std::string_view key, const std::string& why) = 0;

  /// Such as `settings.required(&Settings::text, "url")`.
  template <class Value>
  Value required(std::optional<Value> (Settings::*read)(std::string_view), std::string_view key) {
    std::optional<Value> value = (this->*read)(key);
    if (!value) refuse(key, "is missing");
    return std::move(*value);
  }

 protected:
  ~Settings() = default;
};

/// Adds a resource to a manager.
using ResourceBuilder = std::function<void(Manager& manager, const std::string& name, Access access)>;

/// Reads and checks the settings of one resource, and changes nothing yet.
using ResourceType = std::function<ResourceBuilder(Settings& settings)>;

struct OpenOptions {
  /// With anything but `create`, the manager is an operator's: it creates no journal or queue, and
  /// recovers only when asked.
  Access access = Access::create;
  std::shared_ptr<spdlog::logger> logger{};
  std::shared_ptr<Listener> listener{};
  /// The application's own values of `type`, in lower case.
  std::map<std::string, ResourceType> types{};
};

/// Builds a manager, its journal and its resources. An error in the file is found before anything is
/// created on disk. Throws ConfigError.
[[nodiscard]] Manager open(const std::filesystem::path& file, const OpenOptions& options = {});

/// The file's `[transactions."PATTERN"]` tables, for troth::Transactional. Throws ConfigError.
[[nodiscard]] std::shared_ptr<NamePatterns> load_patterns(const std::filesystem::path& file);

}  // namespace troth
