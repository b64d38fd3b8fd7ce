#pragma once

#include <algorithm>
#include <string>

namespace troth::config {

[[nodiscard]] inline std::string_view trimmed(std::string_view text) {
  constexpr std::string_view space = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(space), text.size()));
  return text.substr(0, text.find_last_not_of(space) + 1);
}

/// In lower case, with no space around it, and with an underscore for each dash or space inside.
[[nodiscard]] inline std::string as_keyword(std::string_view text) {
  std::string keyword{trimmed(text)};
  for (char& c : keyword)
    c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c == '-' || c == ' ' ? '_' : c;
  return keyword;
}

}  // namespace troth::config
