#pragma once

#include <map>
#include <string>

namespace troth::postgres {

/// Where a database is. No message from here holds its password.
class Url {
 public:
  using Settings = std::map<std::string, std::string>;

  /// Throws ConfigError, whose message starts with `subject`.
  Url(const std::string& subject, const std::string& text);

  /// For libpq. Only those that the url gives.
  [[nodiscard]] const Settings& settings() const { return settings_; }

  /// Such as "db2:5432".
  [[nodiscard]] std::string address() const;

 private:
  Settings settings_;
};

}  // namespace troth::postgres
