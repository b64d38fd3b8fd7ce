#include "resources/service/wire/address.hpp"

#include "base/xid_parts.hpp"

#include <algorithm>

namespace troth::wire {
namespace {

bool is_made_of(std::string_view text, std::string_view marks) {
  return std::ranges::all_of(text, [&](char each) {
    return (each >= '0' && each <= '9') || (each >= 'a' && each <= 'z') || (each >= 'A' && each <= 'Z') ||
           marks.find(each) != std::string_view::npos;
  });
}

}  // namespace

std::optional<Address> parse_address(std::string_view text) {
  const std::size_t colon = text.rfind(':');
  if (colon == std::string_view::npos) return std::nullopt;
  const std::optional<std::uint64_t> port = detail::parse_number(text.substr(colon + 1), 10);
  std::string_view host = text.substr(0, colon);
  const bool has_brackets = host.size() > 2 && host.starts_with('[') && host.ends_with(']');
  if (has_brackets) host = host.substr(1, host.size() - 2);
  if (!port || *port > UINT16_MAX || host.empty() || !is_made_of(host, has_brackets ? ":.%" : ".-_") ||
      has_brackets != (host.find(':') != std::string_view::npos))
    return std::nullopt;
  return Address{std::string{host}, static_cast<int>(*port)};
}

std::string to_string(const Address& address) {
  const bool needs_brackets = address.host.find(':') != std::string::npos;
  return (needs_brackets ? "[" + address.host + "]" : address.host) + ":" + std::to_string(address.port);
}

std::optional<Url> parse_url(std::string_view text) {
  const bool is_secure = text.starts_with("https://");
  if (!is_secure && !text.starts_with("http://")) return std::nullopt;
  text.remove_prefix(text.find("//") + 2);
  std::string authority{text.substr(0, text.find('/'))};
  std::string_view path = text.substr(authority.size());
  while (path.ends_with('/')) path.remove_suffix(1);
  if (authority.ends_with(']') || authority.find(':') == std::string::npos)
    authority += is_secure ? ":443" : ":80";
  std::optional<Address> address = parse_address(authority);
  if (!address || address->port == 0 || !is_made_of(path, "/.-_~%")) return std::nullopt;
  return Url{is_secure, std::move(*address), std::string{path}};
}

std::string to_string(const Url& url) {
  return (url.is_secure ? "https://" : "http://") + to_string(url.address) + url.path;
}

}  // namespace troth::wire
