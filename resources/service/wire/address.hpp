#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace troth::wire {

struct Address {
  std::string host{};  ///< An IPv6 address has no brackets here.
  int port = 0;

  friend bool operator==(const Address&, const Address&) = default;
};

/// HOST:PORT, with brackets around an IPv6 address.
[[nodiscard]] std::optional<Address> parse_address(std::string_view text);
[[nodiscard]] std::string to_string(const Address& address);

struct Url {
  bool is_secure = false;
  Address address{};
  std::string path{};  ///< Empty, or what a proxy wants before Troth's own paths. It does not end in a slash.

  friend bool operator==(const Url&, const Url&) = default;
};

/// http:// or https://, a host, and perhaps a port and a path.
[[nodiscard]] std::optional<Url> parse_url(std::string_view text);
[[nodiscard]] std::string to_string(const Url& url);

}  // namespace troth::wire
