#pragma once

// For messages that hold text from users and servers.

#include <exception>
#include <string>
#include <string_view>

namespace troth {

/// The text on one line and safe for a terminal: control characters and invalid UTF-8 are escaped.
[[nodiscard]] std::string printable(std::string_view text);

/// The printable text in double quotes.
[[nodiscard]] std::string quote(std::string_view text);

/// The exception's message, without white space at its end.
[[nodiscard]] std::string describe(const std::exception_ptr& error);

namespace detail {

/// A message in its two parts, which point into it.
struct Hinted {
  std::string_view cause;
  std::string_view hint;  ///< Without "hint: ". Empty if there is none.
};
[[nodiscard]] Hinted split_hint(std::string_view message);

}  // namespace detail
}  // namespace troth
