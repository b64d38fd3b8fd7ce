#pragma once

#include "tests/support/servers.hpp"

#include <future>

struct st_mysql;

namespace test {

/// Whether `tools/check servers` has put MySQL in MariaDB's place.
[[nodiscard]] bool is_mysql();
/// Whether Connector/C is 3.4 or later, which checks a certificate's name whenever it checks its signature.
[[nodiscard]] bool client_always_checks_names();
/// The one that suits that server.
[[nodiscard]] inline std::string either(const std::string& on_mariadb, const std::string& on_mysql) {
  return is_mysql() ? on_mysql : on_mariadb;
}

class MariaDbServer : public Server {
 public:
  explicit MariaDbServer(std::vector<std::string> arguments = {})
      : Server("mariadb-server", std::move(arguments)) {}

  /// The one that all tests of a process share.
  static MariaDbServer& shared();
};

/// As Sql, for MariaDB. It gives the last column of each row.
class MariaSql {
 public:
  MariaSql(int port, std::string database) : port_(port), database_(std::move(database)) {}

  std::vector<std::string> operator()(const std::string& statements);
  std::vector<std::vector<std::string>> rows(const std::string& statements);
  int count(const std::string& rest) { return std::stoi((*this)("SELECT count(*) FROM " + rest).at(0)); }

 private:
  int port_;
  std::string database_;
  std::shared_ptr<st_mysql> connection_;
};

/// An empty database, with a table `items (k int PRIMARY KEY)`.
class MariaDatabase {
 public:
  explicit MariaDatabase(MariaDbServer& owner = MariaDbServer::shared());
  MariaDatabase(const MariaDatabase&) = delete;
  ~MariaDatabase();

  [[nodiscard]] std::string url() const { return url_through(server.port()); }
  [[nodiscard]] std::string url_through(int port) const {
    return "mariadb://troth:secret@127.0.0.1:" + std::to_string(port) + "/" + name;
  }
  /// Creates a user who may do anything in this database, list branches, and nothing else. Gives the url for
  /// that user.
  [[nodiscard]] std::string add_plain_user(int port);
  [[nodiscard]] std::vector<int> keys();
  [[nodiscard]] std::vector<std::string> prepared() { return sql("XA RECOVER"); }
  /// Whether its server has a binary log, as MySQL has by default. A lone writer is then prepared too.
  [[nodiscard]] bool has_binary_log() { return sql("SELECT @@log_bin").at(0) == "1"; }
  /// Ends every other session on this database, and waits for that.
  void kill_sessions();

  MariaDbServer& server;
  std::string name;
  MariaSql sql;
};

/// While it lives, a TRUNCATE that changes nothing has locked the table's definition, so that MariaDB leaves
/// the table out of what Troth's sessions see. MySQL never does that.
class HiddenTable {
 public:
  /// The table is empty, and takes a row of default values.
  HiddenTable(MariaDatabase& database, const std::string& table);
  HiddenTable(const HiddenTable&) = delete;
  ~HiddenTable();

 private:
  MariaDatabase& database_;
  std::future<std::vector<std::string>> truncation_;
};

}  // namespace test
