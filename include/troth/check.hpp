#pragma once

#include <troth/text.hpp>

#include <exception>
#include <string>

namespace troth {

/// One finding of `troth doctor`.
struct Check {
  enum class Level { ok, note, problem };

  Level level = Level::ok;
  std::string finding{};
  std::string fix{};

  /// The error's hint is the fix.
  [[nodiscard]] static Check problem(const std::exception_ptr& error) {
    constexpr std::string_view mark = "\nhint: ";
    const std::string message = describe(error);
    const std::size_t hint = message.find(mark);
    return {Level::problem, message.substr(0, hint),
            hint == std::string::npos ? "" : message.substr(hint + mark.size())};
  }
};

}  // namespace troth
