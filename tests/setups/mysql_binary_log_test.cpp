// MySQL keeps a prepared branch through a restart only if its binary log has it. These tests are hidden, and
// `tools/check servers` runs them.

#include "tests/support/with_mariadb.hpp"

#include <fstream>

using namespace troth;
using test::WithMariaDb;

TEST_CASE("no branch is prepared that MySQL's binary log may leave out", "[.mysql]") {
  const std::string option =
      GENERATE("--binlog-do-db=other", "--binlog-ignore-db=other", "--binlog-ignore-db=sys");
  test::MariaDbServer server{Strings{option}};
  WithMariaDb world{server};
  if (option.ends_with("sys")) {
    world.transfer(1);
    world.close();
    world.url_m = world.db_m.add_plain_user(server.port());
    world.db_m.sql("GRANT SESSION_VARIABLES_ADMIN ON *.* TO plain_" + world.db_m.name +
                   "; SET GLOBAL init_connect = 'SET sql_log_bin = 0'");
  }
  CHECK_THAT(message_of<RolledBack>([&] { world.transfer(2); }), Contains("binary log leaves writes out"));
  CHECK(eventually([&] { return Contains("remove binlog-do-db").match(world.log.text()); }));
  CHECK(world.both() == (option.ends_with("sys") ? Keys{1} : Keys{}));
}

TEST_CASE("a branch that the binary log lacks rolls back, also for a user who cannot see its filters",
          "[.mysql]") {
  test::MariaDbServer server{Strings{"--binlog-ignore-db=quiet"}};
  WithMariaDb world{server};
  world.url_m = world.db_m.add_plain_user(server.port());
  world.db_m.sql(
      "CREATE DATABASE quiet; CREATE TABLE quiet.pairs (k int PRIMARY KEY, v int);"
      "INSERT INTO quiet.pairs VALUES (1, 1); GRANT ALL ON quiet.* TO plain_" +
      world.db_m.name);
  const auto beside_a = [&](int key, const std::function<void()>& work) {
    world.manager().run([&](Scope& tx) {
      test::World::insert(tx, world.a(), key);
      CHECK(world.exec("SELECT LAST_INSERT_ID()")[0][0].as<int>() == 0);
      work();
    });
  };
  const auto undone = [&](const char* sql) {
    world.manager().run({.propagation = Propagation::nested}, [&](Scope& nested) {
      world.exec(sql);
      nested.set_rollback_only();
    });
  };

  for (const char* const sql :
       {"INSERT INTO quiet.pairs VALUES (2, 2)", "UPDATE quiet.pairs SET v = 2", "DELETE FROM quiet.pairs",
        "INSERT INTO quiet.pairs SELECT 3, 3 AS duplicate",
        "WITH one AS (SELECT 1 AS k) UPDATE quiet.pairs JOIN one USING (k) SET v = 2"}) {
    const std::vector<std::function<void()>> ways{[&] { world.exec(sql); },
                                                  [&] { world.manager().current().on(world.m()).defer(sql); },
                                                  [&] {
                                                    undone("INSERT INTO items VALUES (1)");
                                                    world.exec(sql);
                                                  }};
    for (const std::function<void()>& way : ways)
      CHECK_THAT(message_of<RolledBack>([&] { beside_a(1, way); }), Contains("binary log leaves writes out"));
  }
  CHECK(world.both().empty());

  // The log has no more of these, and a restart would lose nothing of them.
  int key = 0;
  for (const char* const sql :
       {"UPDATE quiet.pairs SET v = 1", "INSERT IGNORE INTO quiet.pairs VALUES (1, 2)",
        "INSERT INTO quiet.pairs VALUES (1, 2) ON DUPLICATE KEY UPDATE v = 1",
        "REPLACE INTO quiet.pairs VALUES (1, 1)", "DELETE FROM quiet.pairs WHERE k = 2"})
    CHECK_NOTHROW(beside_a(++key, [&] { world.exec(sql); }));
  CHECK_NOTHROW(beside_a(++key, [&] { undone("INSERT INTO items VALUES (1)"); }));
  CHECK(world.db_m.sql("SELECT v FROM quiet.pairs") == Strings{"1"});

  // One write in the log keeps the whole branch.
  world.journal().after_decision = [&](const Decision&) {
    server.tell("crash");
    server.tell("start");
  };
  beside_a(++key, [&] {
    world.put(key);
    world.exec("UPDATE quiet.pairs SET v = 2");
  });
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  CHECK(world.db_m.sql("SELECT v FROM quiet.pairs") == Strings{"2"});
}

TEST_CASE("no branch is prepared once MySQL's binary log has closed itself", "[.mysql]") {
  test::MariaDbServer server{Strings{"--binlog-error-action=IGNORE_ERROR"}};
  WithMariaDb world{server};
  if (GENERATE(false, true)) world.url_m = world.db_m.add_plain_user(server.port());
  world.transfer(1);
  CHECK(eventually([&] { return Contains("set it to ABORT_SERVER").match(world.log.text()); }));

  std::ofstream{server.folder() / "data" / "binlog.2147483647"} << "No number is left for the next file.";
  CHECK_THROWS(world.db_m.sql("FLUSH BINARY LOGS"));
  for (int connection = 0; connection < 2; ++connection) {
    CHECK_THAT(message_of<RolledBack>([&] { world.transfer(2); }), Contains("closed after an error"));
    world.open();
  }
  CHECK(world.both() == Keys{1});
}
