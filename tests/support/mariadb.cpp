#include "tests/support/mariadb.hpp"

#include "tests/support/catch.hpp"

#include <mysql.h>

#include <cstdlib>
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

std::vector<std::string> branches_as_sql(MariaSql& sql) {
  if (!is_mysql()) return sql("XA RECOVER FORMAT = 'SQL'");
  std::vector<std::string> all;
  for (const std::vector<std::string>& row : sql.rows("XA RECOVER")) {
    const std::size_t cut = std::stoul(row[1]);
    all.push_back("'" + row[3].substr(0, cut) + "','" + row[3].substr(cut) + "'," + row[0]);
  }
  return all;
}

}  // namespace

bool is_mysql() {
  static const bool is = std::getenv("TROTH_TEST_MYSQL") != nullptr;  // NOLINT(concurrency-mt-unsafe)
  return is;
}

bool client_always_checks_names() { return mysql_get_client_version() >= 30400; }

MariaDbServer& MariaDbServer::shared() {
  static MariaDbServer server;
  return server;
}

std::vector<std::string> MariaSql::operator()(const std::string& statements) {
  std::vector<std::string> column;
  for (const std::vector<std::string>& row : rows(statements)) column.push_back(row.back());
  return column;
}

std::vector<std::vector<std::string>> MariaSql::rows(const std::string& statements) {
  if (!connection_ || mysql_ping(connection_.get()) != 0) {
    connection_.reset(mysql_init(nullptr), mysql_close);
    const my_bool no = 0;
    mysql_options(connection_.get(), MYSQL_OPT_SSL_VERIFY_SERVER_CERT, &no);
    if (mysql_real_connect(connection_.get(), "127.0.0.1", "troth", "secret", database_.c_str(),
                           static_cast<unsigned>(port_), nullptr, CLIENT_MULTI_STATEMENTS) == nullptr) {
      throw std::runtime_error{mysql_error(std::exchange(connection_, nullptr).get())};
    }
  }
  MYSQL* handle = connection_.get();
  std::vector<std::vector<std::string>> all;
  int status = mysql_query(handle, statements.c_str());
  for (; status == 0; status = mysql_next_result(handle)) {
    const std::shared_ptr<MYSQL_RES> result{mysql_store_result(handle), mysql_free_result};
    while (MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr) {
      all.emplace_back();
      for (unsigned i = 0; i < mysql_num_fields(result.get()); ++i)
        all.back().emplace_back(row[i] != nullptr ? row[i] : "");
    }
  }
  if (status != -1) throw std::runtime_error{statements + ": " + mysql_error(handle)};
  return all;
}

MariaDatabase::MariaDatabase(MariaDbServer& owner)
    : server(owner), name(create_database(owner)), sql(owner.port(), name) {}

MariaDatabase::~MariaDatabase() {
  try {
    sql = MariaSql{server.port(), name};
    kill_sessions();
    for (const std::string& xid : branches_as_sql(sql)) sql("XA ROLLBACK " + xid);
  } catch (const std::runtime_error&) {
    // The test has stopped the server for good.
  }
}

std::string MariaDatabase::add_plain_user(int port) {
  const std::string user = "plain_" + name;
  sql("CREATE USER " + user + " IDENTIFIED BY 'secret'; GRANT ALL ON " + name + ".* TO " + user);
  if (is_mysql()) sql("GRANT XA_RECOVER_ADMIN ON *.* TO " + user);
  return either("mariadb://", "mysql://") + user + ":secret@127.0.0.1:" + std::to_string(port) + "/" + name;
}

std::vector<int> MariaDatabase::keys() {
  std::vector<int> keys;
  for (const std::string& key : sql("SELECT k FROM items ORDER BY k")) keys.push_back(std::stoi(key));
  return keys;
}

void MariaDatabase::kill_sessions() {
  const std::string others = "information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()";
  for (std::vector<std::string> ids; !(ids = sql("SELECT id FROM " + others)).empty();) {
    for (const std::string& id : ids) {
      try {
        sql("KILL " + id);
      } catch (const std::runtime_error& error) {
        if (std::string{error.what()}.find("Unknown thread") == std::string::npos) throw;
      }
    }
  }
}

HiddenTable::HiddenTable(MariaDatabase& database, const std::string& table) : database_(database) {
  // A branch that has left its session holds up the TRUNCATE only inside InnoDB.
  MariaSql session{database.server.port(), database.name};
  session("XA START 'hider'; INSERT INTO " + table +
          " VALUES (); XA END 'hider';"
          "SET STATEMENT pseudo_slave_mode = 1 FOR XA PREPARE 'hider'");
  truncation_ =
      std::async(std::launch::async, MariaSql{database.server.port(), database.name}, "TRUNCATE " + table);
  if (!eventually([&] {
        return database.sql.count(
                   "information_schema.processlist WHERE info LIKE 'TRUNCATE%' AND time_ms > 100") == 1;
      }))
    throw std::runtime_error{"the TRUNCATE does not wait"};
}

HiddenTable::~HiddenTable() { database_.sql("XA ROLLBACK 'hider'"); }

}  // namespace test
