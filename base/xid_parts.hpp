#pragma once

// What the readers and writers of an id's text share.

#include <charconv>
#include <cstdint>
#include <optional>
#include <string_view>

namespace troth::detail {

/// The tag, a run, a sequence number and two dashes take 45 of 64.
inline constexpr std::size_t max_label = 16;

/// Nothing unless all of the text is a number.
[[nodiscard]] inline std::optional<std::uint64_t> parse_number(std::string_view text, int base) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number, base);
  if (error != std::errc{} || end != text.data() + text.size()) return std::nullopt;
  return number;
}

}  // namespace troth::detail
