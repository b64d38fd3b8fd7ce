#pragma once

#include <map>
#include <string>

namespace troth::mariadb {

/// The values of ssl_mode, in order of strictness.
enum class Tls { clients_default, disabled, preferred, required, verify_ca, verify_identity };

struct Url {
  /// Throws ConfigError, which starts with `subject` and quotes nothing of the text.
  Url(const std::string& subject, std::string_view text);

  /// For messages.
  [[nodiscard]] std::string address() const;
  /// Null if the url does not give it.
  [[nodiscard]] const char* option(const std::string& name) const;

  std::string user;
  std::string password;
  std::string host;
  unsigned port = 3306;
  std::string database;
  unsigned connect_timeout = 5;  ///< In seconds.
  Tls tls = Tls::clients_default;
  std::map<std::string, std::string> options;  ///< A time_zone needs no escape in SQL.
};

}  // namespace troth::mariadb
