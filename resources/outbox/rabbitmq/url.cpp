#include "resources/outbox/rabbitmq/url.hpp"

#include "resources/outbox/rabbitmq/wire.hpp"

#include <troth/errors.hpp>

namespace troth::rabbitmq {

Url::Url(std::string text) {
  constexpr std::size_t longest_name = 255;
  amqp_connection_info parts{};
  const bool has_scheme = text.starts_with("amqp://");
  if (text.starts_with("amqps://"))
    throw ConfigError{
        "asks for TLS, which this sink does not have\nhint: use amqp://, through a local TLS proxy"};
  if (!has_scheme || text.find('\0') != std::string::npos ||
      amqp_parse_url(text.data(), &parts) != AMQP_STATUS_OK) {
    throw ConfigError{
        "is malformed\nhint: write amqp://user:password@host:port/vhost, with %XX for special characters"};
  }
  user = parts.user;
  password = parts.password;
  host = parts.host;
  port = parts.port;
  vhost = *parts.vhost == '\0' ? "/" : parts.vhost;
  if (vhost.size() > longest_name) throw ConfigError{"has a vhost of over 255 bytes"};
}

}  // namespace troth::rabbitmq
