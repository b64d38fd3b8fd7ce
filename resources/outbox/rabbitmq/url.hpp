#pragma once

#include "resources/net/tls_settings.hpp"

#include <optional>
#include <string>
#include <string_view>

namespace troth::rabbitmq {

struct Url {
  /// Throws ConfigError, whose message does not quote the url.
  explicit Url(std::string text);

  [[nodiscard]] std::string title() const { return "the broker on " + host + ":" + std::to_string(port); }

  enum class Login { password, certificate };

  std::string user;
  std::string password;
  std::string host;
  int port = 0;
  std::string vhost;
  Login login = Login::password;
  std::optional<net::TlsSettings> tls;

 private:
  void read_query(std::string_view query);
  void take(std::string_view name, std::string value);
};

}  // namespace troth::rabbitmq
