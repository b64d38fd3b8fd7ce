#pragma once

// The small languages inside config values.

#include "base/keyword.hpp"

#include <troth/task.hpp>

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace troth::config {

using Environment = std::function<std::optional<std::string>(const std::string& name)>;

[[nodiscard]] std::optional<std::string> process_environment(const std::string& name);

/// Replaces `${NAME}` and `${NAME:default}`, and turns `$${` into `${`. What a variable holds stays as it
/// is. Throws ConfigError, which quotes nothing but a variable's name: the text may hold a password.
[[nodiscard]] std::string expand(std::string_view text, const Environment& environment);

[[nodiscard]] std::optional<std::uint64_t> parse_count(std::string_view text);

/// A number and a unit, such as "500ms", "1.5 s", "2m" or "1h". It may be negative.
[[nodiscard]] std::optional<Duration> parse_duration(std::string_view text);

/// The choice that the word is probably a slip for.
[[nodiscard]] std::optional<std::string> nearest(std::string_view word,
                                                 const std::vector<std::string>& choices);

/// "hint: ..." with the nearest choice, or else with all.
[[nodiscard]] std::string hint_from(std::string_view word, const std::vector<std::string>& choices);

}  // namespace troth::config
