#pragma once

#include <charconv>
#include <optional>
#include <string>

namespace troth::detail {

/// With each %XX replaced. Nothing if a % starts no such escape, or if one stands for a NUL.
[[nodiscard]] inline std::optional<std::string> percent_decoded(std::string_view text) {
  constexpr std::size_t escape_length = 3;
  std::string plain;
  while (!text.empty()) {
    auto byte = static_cast<unsigned char>(text.front());
    const std::size_t length = byte == '%' ? escape_length : 1;
    if (text.size() < length) return std::nullopt;
    const char* const end = text.data() + length;
    if (byte == '%' && std::from_chars(&text[1], end, byte, 16).ptr != end) return std::nullopt;
    if (byte == 0) return std::nullopt;
    plain += static_cast<char>(byte);
    text.remove_prefix(length);
  }
  return plain;
}

/// For a numeric address, or the name localhost.
[[nodiscard]] inline bool is_loopback(std::string_view host) {
  if (host.starts_with("::ffff:")) host.remove_prefix(host.rfind(':') + 1);
  return host == "localhost" || host == "::1" ||
         (host.starts_with("127.") && host.find_first_not_of("0123456789.") == std::string_view::npos);
}

}  // namespace troth::detail
