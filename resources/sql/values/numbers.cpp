// Numbers as text, in both directions.

#include "resources/sql/values/numbers.hpp"

#include <troth/sql.hpp>
#include <troth/sql_result.hpp>

#include <algorithm>
#include <cmath>

namespace troth {
namespace {

using detail::parse_all;
using sql::Decimal;

template <class Real, class... Format>
std::string printed(Real number, Format... format) {
  std::array<char, 64> text{};
  const std::to_chars_result end = std::to_chars(text.data(), text.data() + text.size(), number, format...);
  return end.ec == std::errc{} ? std::string{text.data(), end.ptr} : "";
}

/// The shortest text that reads back the same. PostgreSQL takes no exponent for an integer, and no sign on
/// NaN.
template <class Real>
std::string shortest(Real number) {
  if (std::isnan(number)) return "nan";
  const bool is_an_integer = std::trunc(number) == number && std::abs(number) < static_cast<Real>(1e20);
  return is_an_integer ? printed(number, std::chars_format::fixed) : printed(number);
}

template <class Real>
bool read_exactly(const std::string& text, Real& number) {
  if (!parse_all(text, number)) return false;
  if (text.size() <= std::numeric_limits<Real>::digits10) return true;
  const std::optional<Decimal> given = Decimal::parse(text);
  return !given || !given->is_whole() || text == printed(static_cast<double>(number)) ||
         given == Decimal::parse(printed(number, std::chars_format::scientific)) ||
         given == Decimal::parse(printed(number, std::chars_format::fixed));
}

}  // namespace

std::optional<Decimal> Decimal::parse(std::string_view text) {
  constexpr int largest_exponent = 1'000'000;
  Decimal number{.is_negative = text.starts_with('-')};
  text.remove_prefix(number.is_negative ? 1 : 0);
  if (const std::size_t mark = text.find_first_of("eE"); mark != std::string_view::npos) {
    const std::string_view power = text.substr(mark + (text.substr(mark + 1).starts_with('+') ? 2 : 1));
    if (!parse_all(power, number.exponent) || number.exponent > largest_exponent ||
        number.exponent < -largest_exponent)
      return std::nullopt;
    text = text.substr(0, mark);
  }
  std::string& digits = number.digits;
  digits = text;
  if (const std::size_t point = digits.find('.'); point != std::string::npos) {
    digits.erase(point, 1);
    number.exponent -= static_cast<int>(digits.size() - point);
  }
  if (digits.empty() || digits.find_first_not_of("0123456789") != std::string::npos) return std::nullopt;
  digits.erase(0, digits.find_first_not_of('0'));
  if (digits.empty()) return Decimal{};
  const std::size_t kept = digits.find_last_not_of('0') + 1;
  number.exponent += static_cast<int>(digits.size() - kept);
  digits.resize(kept);
  return number;
}

std::optional<std::string> Decimal::plain(int most_digits, int most_decimals) const {
  const int decimals = std::max(-exponent, 0);
  const int before_point = static_cast<int>(digits.size()) + exponent;
  if (decimals > most_decimals || std::max(before_point, 0) + decimals > most_digits) return std::nullopt;
  std::string text = std::string(static_cast<std::size_t>(std::max(1 - before_point, 0)), '0') + digits;
  text.append(static_cast<std::size_t>(std::max(exponent, 0)), '0');
  if (decimals > 0) text.insert(text.size() - static_cast<std::size_t>(decimals), 1, '.');
  return is_negative ? "-" + text : text;
}

std::string Parameter::text_of(float number) {
  // MariaDB takes it as a double first, which must lead back to this float, and be within its range.
  std::string text = shortest(number);
  double wide = 0;
  const bool survives = parse_all(text, wide) && std::abs(wide) <= std::numeric_limits<float>::max() &&
                        static_cast<float>(wide) == number;
  return survives ? text : shortest(static_cast<double>(number));
}

std::string Parameter::text_of(double number) { return shortest(number); }
std::string Parameter::text_of(long double number) { return shortest(number); }

std::string SqlField::whole_digits() const {
  if (form_ != Form::packed_bits && form_ != Form::spelled_bits) {
    constexpr int most_digits = 40;
    const std::optional<Decimal> number = Decimal::parse(text());
    return number ? number->plain(most_digits, 0).value_or("") : "";
  }
  const unsigned width = form_ == Form::packed_bits ? 8 : 1;
  std::uint64_t bits = 0;
  for (const char part : text()) {
    if (bits >> (64 - width) != 0) return "";
    bits = bits << width | (static_cast<unsigned char>(part) & ((1U << width) - 1));
  }
  return std::to_string(bits);
}

void SqlField::read_real(float& number) const {
  if (!read_exactly(form_ == Form::plain ? text() : whole_digits(), number)) refuse("a number of that type");
}

void SqlField::read_real(double& number) const {
  if (!read_exactly(form_ == Form::plain ? text() : whole_digits(), number)) refuse("a number of that type");
}

void SqlField::read_real(long double& number) const {
  if (!read_exactly(form_ == Form::plain ? text() : whole_digits(), number)) refuse("a number of that type");
}

}  // namespace troth
