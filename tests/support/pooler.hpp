#pragma once

#include "tests/support/servers.hpp"

namespace test {

/// PgBouncer in transaction mode, which hands out its sessions in turn.
class Pooler : public Server {
 public:
  explicit Pooler(int server_port, std::vector<std::string> settings = {})
      : Server("pgbouncer-server", after_port(server_port, std::move(settings))) {}

 private:
  static std::vector<std::string> after_port(int port, std::vector<std::string> settings) {
    settings.insert(settings.begin(), std::to_string(port));
    return settings;
  }
};

}  // namespace test
