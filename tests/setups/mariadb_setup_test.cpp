// MariaDB and MySQL under load, with a binary log, and for a user with few privileges. A test that is
// tagged [only_mariadb] is about something that MySQL does not have.

#include "tests/support/catch.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <troth/mariadb.hpp>
#include <troth/outbox.hpp>

#include <future>
#include <list>

using namespace troth;
using test::either;
using test::MariaDatabase;
using test::MariaDbServer;
using test::Relay;
using test::World;

namespace {

const std::string numbers =
    "(WITH RECURSIVE up AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM up WHERE n < 999) SELECT n FROM up) AS "
    "numbers";

void transfer(World& world, MariaDb& m, int key) {
  world.manager().run([&](Scope& tx) {
    World::insert(tx, world.a(), key);
    tx.on(m).exec("INSERT INTO items VALUES (?)", key);
  });
}

/// A session that ends must take the process list for writing before InnoDB lets go of its branch. These keep
/// that list busy, as monitors of a loaded server do.
class Monitors {
 public:
  explicit Monitors(MariaDatabase& database) : database_(database) {
    const std::string padded = "SELECT SLEEP(600), '" + std::string(60'000, 'x') + "'";
    for (int i = 0; i < sleepers; ++i)
      threads_.emplace_back([padded, sql = connect()]() mutable { run(sql, padded); });
    REQUIRE(eventually([&] { return database_.sql.count(sleeping) == sleepers; }));
    for (int i = 0; i < 6; ++i) {
      threads_.emplace_back([this, sql = connect()](const std::stop_token& stop) mutable {
        while (!stop.stop_requested()) {
          if (!works_) std::this_thread::sleep_for(5ms);
          if (works_ && run(sql, "SELECT max(length(info)) FROM information_schema.processlist")) ++looks_;
        }
      });
    }
  }
  Monitors(const Monitors&) = delete;
  ~Monitors() {
    rest();
    for (const std::string& id : database_.sql(std::string{"SELECT id FROM "} + sleeping))
      database_.sql("KILL " + id);
  }

  void work() {
    looks_ = 0;
    works_ = true;
    eventually([&] { return looks_ > 12; });
  }
  void rest() { works_ = false; }

 private:
  static constexpr int sleepers = 30;
  static constexpr const char* sleeping = "information_schema.processlist WHERE state = 'User sleep'";

  [[nodiscard]] test::MariaSql connect() const {
    test::MariaSql sql{database_.server.port(), database_.name};
    sql("DO 0");
    return sql;
  }
  static bool run(test::MariaSql& sql, const std::string& statement) try {
    sql(statement);
    return true;
  } catch (const std::runtime_error&) {
    return false;
  }

  MariaDatabase& database_;
  std::atomic<bool> works_ = false;
  std::atomic<int> looks_ = 0;
  std::list<std::jthread> threads_;
};

}  // namespace

TEST_CASE_METHOD(World, "a branch whose session ends under load is committed by another, and not lost",
                 "[mariadb_setups]") {
  MariaDbServer server;
  MariaDatabase db_m{server};
  Relay relay{server.port()};
  const bool has_process = GENERATE(true, false);
  const std::string url = has_process ? db_m.url_through(relay.port()) : db_m.add_plain_user(relay.port());
  auto& m = manager().add<MariaDb>("m", url);
  transfer(*this, m, 0);
  Monitors monitors{db_m};
  // They also keep the server from taking new connections, so they work only around the commit.
  journal().after_decision = [&](const Decision&) { monitors.work(); };
  for (int key = 1; key <= 8; ++key) {
    relay.at("XA COMMIT", Relay::Fault::cut);
    transfer(*this, m, key);
    monitors.rest();
  }
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(db_m.keys() == db_a.keys());
  close();
}

TEST_CASE_METHOD(World, "a binary log that is not synced fails the doctor, and start-up warns",
                 "[mariadb_setups]") {
  MariaDbServer server{Strings{"--log-bin=binary", "--sync-binlog=0"}};
  MariaDatabase db_m{server};
  manager().add<MariaDb>("m", db_m.url());
  CHECK(eventually([&] { return Contains("set sync_binlog = 1").match(log.text()); }));
  close();

  const std::string file = config("[resources.m]\ntype = 'mariadb'\nurl = '" + db_m.url() + "'\n");
  const auto doctor = [&] { return test::run({test::program("troth"), "--config", file, "doctor"}); };
  CHECK(doctor().status == 1);
  CHECK_THAT(doctor().out, Contains("set sync_binlog = 1"));
  db_m.sql("SET GLOBAL sync_binlog = 1");
  CHECK(doctor().status == 0);
  db_m.sql("SET GLOBAL binlog_format = STATEMENT");
  CHECK(doctor().status == 1);
}

TEST_CASE_METHOD(World, "an outbox on MariaDB works under the server's own modes and limits",
                 "[mariadb_setups]") {
  MariaDbServer server;
  MariaDatabase db_m{server};
  db_m.sql("SET GLOBAL sql_mode = '" + either("ORACLE", "ANSI") +
           "', GLOBAL sql_safe_updates = 1, GLOBAL sql_select_limit = 1");
  auto& outbox = manager().add<Outbox>("out", manager().add<MariaDb>("m", db_m.url()));
  for (const char* body : {"one", "two"})
    manager().run([&](Scope& tx) { tx.on(outbox).send("topic", body); });
  std::atomic<int> deliveries = 0;
  outbox.relay_to(callback_sink([&](const OutboxMessage&) { ++deliveries; }));
  CHECK(eventually([&] { return db_m.sql.count("troth_outbox") == 0; }));
  close();
  CHECK(deliveries == 2);
}

TEST_CASE_METHOD(World, "with a binary log, a crash undoes no commit and leaves no branch",
                 "[mariadb_setups]") {
  MariaDbServer server{{"--log-bin=binary", "--sync-binlog=1"}};
  MariaDatabase db_m{server};
  auto& m = manager().add<MariaDb>("m", db_m.url());
  auto& outbox = manager().add<Outbox>("out", m);
  outbox.relay_to(callback_sink([](const OutboxMessage&) {}));
  const bool ends_with_the_relay = GENERATE(false, true);
  manager().run([&](Scope& tx) {
    tx.on(m).exec("INSERT INTO items VALUES (1)");
    if (ends_with_the_relay) tx.on(outbox).send("topic", "body");
  });
  if (ends_with_the_relay) REQUIRE(eventually([&] { return db_m.sql.count("troth_outbox") == 0; }));
  server.tell("crash");
  server.tell("start");
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(db_m.prepared().empty());
  CHECK(db_m.keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(World, "through a restart, a prepared sender keeps the next one from a row that it changed",
                 "[mariadb_setups]") {
  MariaDbServer server{{"--log-bin=binary", "--sync-binlog=1"}};
  MariaDatabase db_m{server};
  db_m.sql("CREATE TABLE orders (id int PRIMARY KEY, version int); INSERT INTO orders VALUES (1, 0)");
  options.background_recovery = false;
  auto& m = manager().add<MariaDb>("m", db_m.url());
  auto& outbox = manager().add<Outbox>("out", m);
  const std::string guard = "UPDATE orders SET version = version + 1 WHERE id = 1";
  journal().after_decision = [&](const Decision&) { server.tell("crash"); };
  manager().run([&](Scope& tx) {
    tx.on(m).exec(guard);
    tx.on(outbox).send("topic", "first", "1");
  });
  server.tell("start");
  REQUIRE(db_m.prepared().size() == 1);
  CHECK_THROWS_WITH(db_m.sql("SET innodb_lock_wait_timeout = 1; " + guard), Contains("Lock wait timeout"));
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(db_m.sql(guard + "; SELECT version FROM orders") == Strings{"2"});
  close();
}

TEST_CASE_METHOD(World, "a duplicate that is ignored in a bulk load undoes nothing else",
                 "[mariadb_setups]") {
  MariaDatabase db_m;
  db_m.sql("CREATE TABLE staging (k int PRIMARY KEY)");
  auto& m = manager().add<MariaDb>("m", db_m.url());
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    for (const char* sql : {"INSERT INTO items VALUES (1)", "SET unique_checks = 0, foreign_key_checks = 0",
                            "INSERT INTO staging VALUES (1)", "INSERT IGNORE INTO staging VALUES (1)"})
      tx.on(m).exec(sql);
  });
  CHECK(db_m.keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(World, "a temporary table does not pass for a write that cannot be undone",
                 "[mariadb_setups][only_mariadb]") {
  MariaDbServer server;  // With no MyISAM table.
  MariaDatabase db_m{server};
  auto& m = manager().add<MariaDb>("m", db_m.url());
  manager().run([&](Scope& tx) {
    tx.on(m).exec("CREATE TEMPORARY TABLE scratch (k int) ENGINE = InnoDB");
    const auto put = [&](Scope& scope) { scope.on(m).exec("INSERT INTO items VALUES (1)"); };
    put(tx);
    CHECK_THROWS_AS(manager().run({.propagation = Propagation::nested}, put), MariaDbError);
  });
  CHECK(db_m.keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(World, "a write to an engine that cannot prepare rolls back everywhere",
                 "[mariadb_setups]") {
  MariaDbServer server{Strings{either("--plugin-load-add=ha_federatedx", "--federated")}};
  MariaDatabase db_m{server};
  db_m.sql(
      "CREATE TABLE far (k int PRIMARY KEY) ENGINE = FEDERATED CONNECTION = "
      "'mysql://troth:secret@127.0.0.1:" +
      std::to_string(server.port()) + "/" + db_m.name + "/items'");
  auto& m = manager().add<MariaDb>("m", db_m.url());
  // MySQL's engine of that name has no transactions at all.
  CHECK_THAT(message_of<Error>([&] {
               manager().run([&](Scope& tx) {
                 insert(tx, a(), 1);
                 tx.on(m).exec("INSERT INTO far VALUES (1)");
               });
             }),
             Contains(either("cannot prepare", "change stays")));
  CHECK(db_a.keys().size() + db_m.prepared().size() == 0);
  CHECK(db_m.keys() == (test::is_mysql() ? Keys{1} : Keys{}));
  close();
}

TEST_CASE_METHOD(World, "a write that cannot be undone is told, also once Aria has ruled out savepoints",
                 "[mariadb_setups][only_mariadb]") {
  MariaDatabase db_m;
  db_m.sql("CREATE TABLE aria (k int PRIMARY KEY) ENGINE = Aria; CREATE TABLE old (k int) ENGINE = MyISAM");
  auto& m = manager().add<MariaDb>("m", db_m.url());
  const std::string write =
      GENERATE(as<std::string>{}, "INSERT INTO aria VALUES (1)", "INSERT INTO old VALUES (1)",
               "INSERT INTO aria VALUES (1), (1)", "INSERT INTO aria VALUES (1) RETURNING k");
  CHECK_THAT(message_of<IllegalState>([&] {
               manager().run([&](Scope& tx) {
                 if (!write.ends_with("k")) tx.on(m).exec("SELECT k FROM aria");
                 tx.on(m).exec(write);
               });
             }),
             Contains("change stays"));

  manager().run([&](Scope& tx) {
    for (const char* sql : {"SELECT k FROM aria", "SELECT k FROM items", "INSERT INTO items VALUES (1)"})
      tx.on(m).exec(sql);
  });
  CHECK(db_m.keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(World, "without PROCESS, a prepared row survives a migration of its partitioned table",
                 "[mariadb_setups]") {
  MariaDbServer server;
  MariaDatabase db_m{server};
  db_m.sql("ALTER TABLE items PARTITION BY HASH (k) PARTITIONS 2");
  auto& m = manager().add<MariaDb>("m", db_m.add_plain_user(server.port()));
  std::future<Strings> migration;
  journal().after_decision = [&](const Decision&) {
    migration =
        std::async(std::launch::async, test::MariaSql{server.port(), db_m.name}, "ALTER TABLE items FORCE");
    // It has then copied what it can see, or has not been let in.
    const std::string waiting =
        "information_schema.processlist WHERE info LIKE 'ALTER%' AND " + either("time_ms > 500", "time > 0");
    CHECK(eventually([&] { return db_m.sql.count(waiting) == 1; }));
  };
  transfer(*this, m, 1);
  migration.get();
  CHECK(db_m.keys() == Keys{1});
  if (!test::is_mysql()) CHECK(eventually([&] { return Contains("GRANT PROCESS").match(log.text()); }));
  close();
}

TEST_CASE_METHOD(World, "without PROCESS, a partitioned table that DDL hides is not taken for absent",
                 "[mariadb_setups][only_mariadb]") {
  MariaDbServer server;
  MariaDatabase db_m{server};
  db_m.sql("CREATE TABLE parts (k int DEFAULT 0) PARTITION BY HASH (k) PARTITIONS 2");
  test::Relay relay{server.port()};
  const test::HiddenTable hidden{db_m, "parts"};
  auto& m = manager().add<MariaDb>("m", db_m.add_plain_user(relay.port()));
  transfer(*this, m, 1);
  CHECK_THAT(relay.take_requests(), Contains("XA PREPARE") && !Contains("pseudo_slave_mode = 1"));
  close();
}

TEST_CASE_METHOD(World, "a MariaDB server that starts on an empty folder does not pass for having committed",
                 "[mariadb_setups]") {
  MariaDbServer server;
  const auto swap_folders = [&] {
    server.tell("stop");
    test::fs::rename(server.folder() / "data", server.folder() / "between");
    test::fs::rename(server.folder() / "other", server.folder() / "data");
    test::fs::rename(server.folder() / "between", server.folder() / "other");
    server.tell("start");
  };
  MariaDatabase db_m{server};
  server.tell("stop");
  REQUIRE(test::run({"cp", "-a", server.folder() / "data", server.folder() / "other"}).status == 0);
  server.tell("start");
  db_m.sql("CREATE TABLE history (k int, v text); INSERT INTO history SELECT n, REPEAT('x', 4000) FROM " +
           numbers);

  options.background_recovery = false;
  auto& m = manager().add<MariaDb>("m", db_m.url());
  journal().after_decision = [&](const Decision&) { swap_folders(); };
  transfer(*this, m, 1);
  CHECK_THAT(manager().recover().unfinished.at(0).branches.at(1).detail, Contains("empty data folder"));
  swap_folders();
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(db_m.keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(
    World, "on a MariaDB that copies tables online, a branch keeps its session, and PROCESS is asked for",
    "[mariadb_setups][only_mariadb]") {
  MariaDbServer server{{"--version=11.2.0-MariaDB"}};
  MariaDatabase db_m{server};
  auto& m = manager().add<MariaDb>("m", db_m.add_plain_user(server.port()));
  journal().after_decision = [&](const Decision&) {
    // The same metadata lock keeps an ALTER TABLE from its end.
    CHECK_THAT(
        message_of<std::runtime_error>([&] { db_m.sql("LOCK TABLES items WRITE NOWAIT; UNLOCK TABLES"); }),
        Contains("Lock wait timeout"));
  };
  transfer(*this, m, 1);
  CHECK(db_m.keys() == Keys{1});
  CHECK(eventually([&] {
    return (Contains("GRANT PROCESS") && Contains("lacks LOCK_ALTER_TABLE_COPY")).match(log.text());
  }));
  close();
}

TEST_CASE_METHOD(World, "a MariaDB server that has lost only unsynced log does not pass for an older one",
                 "[mariadb_setups]") {
  MariaDbServer server{{"--innodb-flush-log-at-timeout=2700"}};
  MariaDatabase db_m{server};
  test::MariaSql other{server.port(), db_m.name};
  options.background_recovery = false;
  other("BEGIN; INSERT INTO items SELECT n FROM " + numbers);
  auto& m = manager().add<MariaDb>("m", db_m.url());
  journal().after_decision = [&](const Decision&) { server.tell("crash"); };
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    tx.on(m).exec("DELETE FROM items WHERE k = -1");  // Its prepare has nothing to sync.
  });
  server.tell("start");
  CHECK(eventually([&] { return manager().recover().clean(); }));
  close();
}
