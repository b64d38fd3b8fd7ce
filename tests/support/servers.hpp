#pragma once

#include "tests/support/process.hpp"

#include <memory>

struct pg_conn;

namespace test {

/// A throwaway server, run by a script in tests/servers.
class Server {
 public:
  Server(const std::string& script, std::vector<std::string> arguments);
  ~Server();

  /// Such as "stop", "crash" or "start". Returns when it is done.
  void tell(const std::string& command);

  [[nodiscard]] int port() const { return port_; }
  [[nodiscard]] const fs::path& folder() const { return folder_; }

 private:
  std::string next_answer();

  Process process_;
  std::size_t answers_ = 0;
  int port_ = 0;
  fs::path folder_;
};

std::string postgres_url(int port, const std::string& database = "postgres");

/// A plain connection, for what a test does behind Troth's back. It reconnects when it must.
class Sql {
 public:
  explicit Sql(std::string url) : url_(std::move(url)) {}

  /// The first column of each row. Throws at an error.
  std::vector<std::string> operator()(const std::string& statements);
  int count(const std::string& rest) { return std::stoi((*this)("SELECT count(*) FROM " + rest).at(0)); }

 private:
  std::string url_;
  std::shared_ptr<pg_conn> connection_;
};

class PostgresServer : public Server {
 public:
  explicit PostgresServer(std::vector<std::string> arguments = {})
      : Server("postgres-server", std::move(arguments)) {}

  /// One of the two that all tests of a process share.
  static PostgresServer& shared(int which);

  std::string take_database();

  std::vector<std::string> spare_databases;  ///< To empty one is much quicker than to create one.
};

/// An empty database, with a table `keys (key int PRIMARY KEY)`.
class Database {
 public:
  explicit Database(PostgresServer& owner);
  Database(const Database&) = delete;
  ~Database();

  [[nodiscard]] std::string url() const { return url_through(server.port()); }
  [[nodiscard]] std::string url_through(int port) const { return postgres_url(port, name); }
  [[nodiscard]] std::vector<int> keys();
  [[nodiscard]] std::vector<std::string> prepared();
  /// The sessions that wait for that kind of event, such as "Lock".
  [[nodiscard]] int waiting_for(const std::string& kind);
  void kill_troth_sessions();

  PostgresServer& server;
  std::string name;
  Sql sql;
};

}  // namespace test
