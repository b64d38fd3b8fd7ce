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
    const std::string message = describe(error);
    const detail::Hinted parts = detail::split_hint(message);
    return {Level::problem, std::string{parts.cause}, std::string{parts.hint}};
  }
};

}  // namespace troth
