#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace troth::sql {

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
