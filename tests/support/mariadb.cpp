#include "tests/support/mariadb.hpp"

#include <mysql.h>

#include <utility>

namespace test {
namespace {

std::string create_database(MariaDbServer& server) {
  static int count = 0;
  std::string name = "test_" + std::to_string(++count);
  MariaSql{server.port(), "mysql"}("CREATE DATABASE " + name + " CHARACTER SET utf8mb4; CREATE TABLE " +
                                   name + ".items (k int PRIMARY KEY)");
  return name;
}

}  // namespace

MariaDbServer& MariaDbServer::shared() {
  static MariaDbServer server;
  return server;
}

std::vector<std::string> MariaSql::operator()(const std::string& statements) {
  if (!connection_ || mysql_ping(connection_.get()) != 0) {
    connection_.reset(mysql_init(nullptr), mysql_close);
    if (mysql_real_connect(connection_.get(), "127.0.0.1", "troth", "secret", database_.c_str(),
                           static_cast<unsigned>(port_), nullptr, CLIENT_MULTI_STATEMENTS) == nullptr) {
      throw std::runtime_error{mysql_error(std::exchange(connection_, nullptr).get())};
    }
  }
  MYSQL* handle = connection_.get();
  std::vector<std::string> column;
  int status = mysql_query(handle, statements.c_str());
  for (; status == 0; status = mysql_next_result(handle)) {
    const std::shared_ptr<MYSQL_RES> result{mysql_store_result(handle), mysql_free_result};
    while (MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr) {
      const char* value = row[mysql_num_fields(result.get()) - 1];
      column.emplace_back(value != nullptr ? value : "");
    }
  }
  if (status != -1) throw std::runtime_error{statements + ": " + mysql_error(handle)};
  return column;
}

MariaDatabase::MariaDatabase(MariaDbServer& owner)
    : server(owner), name(create_database(owner)), sql(owner.port(), name) {}

MariaDatabase::~MariaDatabase() {
  try {
    sql = MariaSql{server.port(), name};
    kill_sessions();
    for (const std::string& xid : sql("XA RECOVER FORMAT = 'SQL'")) sql("XA ROLLBACK " + xid);
  } catch (const std::runtime_error&) {
    // The test has stopped the server for good.
  }
}

std::vector<int> MariaDatabase::keys() {
  std::vector<int> keys;
  for (const std::string& key : sql("SELECT k FROM items ORDER BY k")) keys.push_back(std::stoi(key));
  return keys;
}

void MariaDatabase::kill_sessions() {
  const std::string others = "information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()";
  for (std::vector<std::string> ids; !(ids = sql("SELECT id FROM " + others)).empty();) {
    for (const std::string& id : ids)
      sql("BEGIN NOT ATOMIC DECLARE CONTINUE HANDLER FOR 1094 DO 0; KILL " + id + "; END");
  }
}

}  // namespace test
