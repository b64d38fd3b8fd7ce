#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace troth::rabbitmq {

/// Each text is empty if the url does not give it.
struct TlsSettings {
  std::string ca_file{};  ///< In place of the system's authorities.
  std::string certificate_file{};
  std::string key_file{};
  std::string key_password{};
  std::string server_name{};  ///< What the broker's certificate must be for. Never empty.
  bool sends_server_name = true;
  bool verifies = true;
};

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
  std::optional<TlsSettings> tls;

 private:
  void read_query(std::string_view query);
  void take(std::string_view name, std::string value);
};

}  // namespace troth::rabbitmq
