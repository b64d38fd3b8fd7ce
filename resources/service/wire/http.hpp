#pragma once

// The HTTP of the wire. The only user of Boost.Beast.

#include "resources/service/wire/channel.hpp"

namespace troth::wire {

inline constexpr std::string_view path_prefix = "/troth/1/";
inline constexpr std::size_t largest_head = 8192;
inline constexpr std::size_t largest_request = std::size_t{256} << 10U;
inline constexpr std::size_t largest_reply = std::size_t{16} << 20U;

struct HttpRequest {
  bool is_post = true;
  std::string target{};
  std::string signature{};
  std::string body{};
  bool keeps_alive = true;
};

struct HttpReply {
  unsigned status = 200;
  std::string signature{};
  std::string body{};
  bool keeps_alive = true;
};

/// What has come is no HTTP, or is too large.
class BadHttp : public std::runtime_error {
 public:
  BadHttp(unsigned code, const std::string& message) : runtime_error(message), status(code) {}
  unsigned status;
};

Task<HttpRequest> read_http_request(Channel& channel, Patience patience);
Task<HttpReply> read_http_reply(Channel& channel, Patience patience);

[[nodiscard]] std::string text_of(const HttpRequest& request, const std::string& host);
[[nodiscard]] std::string text_of(const HttpReply& reply);

/// What the signature of a reply covers, so that it fits no other request or status.
[[nodiscard]] std::string signed_part(const HttpReply& reply, std::string_view request_signature);
/// The same for a request. It has the action and not the path, which a proxy may rewrite.
[[nodiscard]] std::string signed_part(std::string_view action, std::string_view body);

}  // namespace troth::wire
