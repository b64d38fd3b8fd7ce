#pragma once

#include <charconv>
#include <optional>
#include <string>
#include <string_view>

namespace troth::sql {

/// Whether the whole text is a number of that type.
template <class Number>
[[nodiscard]] bool parse_all(std::string_view text, Number& number) {
  const std::from_chars_result read = std::from_chars(text.data(), text.data() + text.size(), number);
  return read.ec == std::errc{} && read.ptr == text.data() + text.size();
}

/// A finite number in decimal, in one form however it was written.
struct Decimal {
  /// Nothing unless the whole text is one, such as "-12.50" or "1e+06".
  [[nodiscard]] static std::optional<Decimal> parse(std::string_view text);

  [[nodiscard]] bool is_whole() const { return exponent >= 0; }
  /// With no exponent. Nothing if that takes more digits than these.
  [[nodiscard]] std::optional<std::string> plain(int most_digits, int most_decimals) const;

  bool operator==(const Decimal&) const = default;

  bool is_negative = false;
  std::string digits{};  ///< With no zero at either end. Empty for 0.
  int exponent = 0;
};

}  // namespace troth::sql
