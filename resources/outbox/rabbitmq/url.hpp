#pragma once

#include <string>

namespace troth::rabbitmq {

struct Url {
  /// Throws ConfigError, whose message does not quote the url.
  explicit Url(std::string text);

  [[nodiscard]] std::string title() const { return "the broker on " + host + ":" + std::to_string(port); }

  std::string user;
  std::string password;
  std::string host;
  int port = 0;
  std::string vhost;
};

}  // namespace troth::rabbitmq
