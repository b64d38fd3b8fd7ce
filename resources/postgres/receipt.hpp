#pragma once

#include <string>

namespace troth::postgres {

/// What the journal keeps of a prepared branch, by which the server can say how that has ended.
struct Receipt {
  [[nodiscard]] static Receipt parse(const std::string& text) {
    constexpr std::size_t digits = 8;
    const std::size_t at = text.find('@');
    if (at == std::string::npos) return {text};
    return {text.substr(0, at), text.substr(at + 1, digits), text.ends_with('+')};
  }

  [[nodiscard]] std::string text() const {
    return transaction_id.empty() ? "" : transaction_id + "@" + timeline + (holds_later ? "+" : "");
  }

  std::string transaction_id{};  ///< The server's own. Empty if it has assigned none.
  std::string timeline{};        ///< Eight hexadecimal digits, or none.
  bool holds_later = true;       ///< The id means the same on later timelines.
};

}  // namespace troth::postgres
