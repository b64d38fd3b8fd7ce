#include "tests/support/servers.hpp"

#include <libpq-fe.h>

#include <array>
#include <thread>

namespace test {
namespace {

std::vector<std::string> command_for(const std::string& script, std::vector<std::string> arguments) {
  arguments.insert(arguments.begin(), source("tests/servers") / script);
  return arguments;
}

}  // namespace

Server::Server(const std::string& script, std::vector<std::string> arguments)
    : process_(command_for(script, std::move(arguments))) {
  const std::string answer = next_answer();
  port_ = std::stoi(answer);
  folder_ = answer.substr(answer.find(' ') + 1);
}

Server::~Server() {
  process_.close_input();
  process_.wait();
}

std::string Server::next_answer() {
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds{5})) {
    const std::vector<std::string> lines = lines_after("", process_.out());
    if (lines.size() > answers_) return lines[answers_++];
    if (!process_.is_running()) throw std::runtime_error{"the server did not start: " + process_.err()};
  }
}

void Server::tell(const std::string& command) {
  process_.write(command + "\n");
  if (next_answer() != "ok")
    throw std::runtime_error{"the server could not " + command + ": " + read_file(folder_ / "script.log")};
}

std::string postgres_url(int port, const std::string& database) {
  return "postgresql://postgres@127.0.0.1:" + std::to_string(port) + "/" + database;
}

std::vector<std::string> Sql::operator()(const std::string& statements) {
  const bool is_alive =
      connection_ && PQconsumeInput(connection_.get()) == 1 && PQconsumeInput(connection_.get()) == 1;
  if (!is_alive) {
    connection_.reset(PQconnectdb(url_.c_str()), PQfinish);
    PQsetNoticeProcessor(
        connection_.get(), [](void*, const char*) {}, nullptr);
  }
  const std::shared_ptr<PGresult> result{PQexec(connection_.get(), statements.c_str()), PQclear};
  if (PQresultStatus(result.get()) != PGRES_TUPLES_OK && PQresultStatus(result.get()) != PGRES_COMMAND_OK) {
    throw std::runtime_error{statements + ": " + PQerrorMessage(connection_.get())};
  }
  std::vector<std::string> column;
  column.reserve(static_cast<std::size_t>(PQntuples(result.get())));
  for (int row = 0; row < PQntuples(result.get()); ++row)
    column.emplace_back(PQgetvalue(result.get(), row, 0));
  return column;
}

PostgresServer& PostgresServer::shared(int which) {
  static std::array<std::unique_ptr<PostgresServer>, 2> servers;
  auto& server = servers.at(static_cast<std::size_t>(which));
  if (!server) server = std::make_unique<PostgresServer>();
  return *server;
}

std::string PostgresServer::take_database() {
  static int count = 0;
  if (spare_databases.empty()) {
    spare_databases.push_back("test_" + std::to_string(++count));
    Sql{postgres_url(port())}("CREATE DATABASE " + spare_databases.back());
  }
  std::string name = std::move(spare_databases.back());
  spare_databases.pop_back();
  return name;
}

Database::Database(PostgresServer& owner) : server(owner), name(server.take_database()), sql(url()) {
  sql("CREATE TABLE keys (key int PRIMARY KEY)");
}

Database::~Database() {
  try {
    sql = Sql{url()};
    sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid "
        "<> pg_backend_pid()");
    for (const std::string& id :
         sql("SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = current_database()")) {
      sql("ROLLBACK PREPARED " + id);
    }
    sql("SET synchronous_commit = off; DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    server.spare_databases.push_back(name);
  } catch (const std::runtime_error&) {
    // The test has stopped the server for good.
  }
}

std::vector<int> Database::keys() {
  std::vector<int> keys;
  for (const std::string& key : sql("SELECT key FROM keys ORDER BY key")) keys.push_back(std::stoi(key));
  return keys;
}

std::vector<std::string> Database::prepared() {
  return sql("SELECT gid FROM pg_prepared_xacts WHERE database = current_database() ORDER BY gid");
}

int Database::waiting_for(const std::string& kind) {
  return sql.count("pg_stat_activity WHERE datname = current_database() AND '" + kind +
                   "' IN (wait_event, wait_event_type)");
}

void Database::kill_troth_sessions() {
  const std::vector<std::string> ended =
      sql("SELECT pid, pg_terminate_backend(pid) FROM pg_stat_activity"
          " WHERE datname = current_database() AND application_name LIKE '%troth:%'");
  // The server itself can wait for that only from version 14.
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds{10};
  for (const std::string& process : ended) {
    while (fs::exists("/proc/" + process) && std::chrono::steady_clock::now() < deadline)
      std::this_thread::sleep_for(std::chrono::milliseconds{5});
  }
}

}  // namespace test
