// Servers whose word on a prepared branch is no proof: a replica, and one that is being salvaged.

#include "tests/support/with_mariadb.hpp"

using namespace troth;
using test::either;
using test::MariaDbServer;
using test::WithMariaDb;

namespace {

/// Leaves the branch on "m" prepared and decided.
void strand_on_m(WithMariaDb& world) {
  world.options.background_recovery = false;
  static_cast<void>(world.m());
  world.journal().after_decision = [](const Decision&) { throw Declined{}; };
  CHECK_THROWS_AS(world.transfer(1), InDoubt);
  world.close();
}

bool recovers(WithMariaDb& world) {
  world.open();
  static_cast<void>(world.m());
  return eventually([&] { return world.manager().recover().clean(); });
}

}  // namespace

TEST_CASE("a replica's copy of a branch does not pass for the primary's", "[mariadb_setups]") {
  const bool is_read_only = GENERATE(true, false);
  MariaDbServer primary{{"--log-bin=binary", "--sync-binlog=1", "--server-id=1"}};
  MariaDbServer replica{Strings{"--server-id=2"}};
  WithMariaDb world{primary};
  test::MariaSql on_replica{replica.port(), "mysql"};
  on_replica(either("CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_USER = 'troth', MASTER_PASSWORD = "
                    "'secret', MASTER_PORT = ",
                    "CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_USER = 'troth', "
                    "SOURCE_PASSWORD = 'secret',"
                    " GET_SOURCE_PUBLIC_KEY = 1, SOURCE_PORT = ") +
             std::to_string(primary.port()) + "; START REPLICA");
  if (is_read_only) on_replica(either("SET GLOBAL read_only = 1", "SET GLOBAL super_read_only = 1"));

  world.options.background_recovery = false;
  static_cast<void>(world.m());
  world.journal().after_decision = [&](const Decision&) {
    CHECK(eventually([&] { return on_replica("XA RECOVER").size() == 1; }));
    world.relay.retarget(replica.port());
  };
  world.transfer(1);
  CHECK(on_replica("XA RECOVER").size() == 1);

  // One that takes writes may have been promoted, and then needs the commit.
  const Report report = world.manager().recover();
  CHECK(on_replica("XA RECOVER").size() == (is_read_only ? 1 : 0));
  REQUIRE(report.unfinished.size() == 1);
  CHECK_THAT(report.unfinished[0].branches.at(1).detail,
             Contains(is_read_only ? "read-only" : "another server"));

  world.relay.retarget(primary.port());
  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
  CHECK(eventually([&] { return on_replica.count(world.db_m.name + ".items") == 1; }));
}

TEST_CASE("a server under innodb_force_recovery is not asked how a branch has ended", "[mariadb_setups]") {
  MariaDbServer server;
  WithMariaDb world{server};
  strand_on_m(world);
  server.tell("stop");
  server.tell("start --innodb-force-recovery=5");
  world.config_m();
  for (const char* const command : {"doctor", "recover"}) {
    const test::Finished finished = world.command({command});
    CHECK(finished.status != 0);
    CHECK_THAT(finished.out + finished.err, Contains("innodb_force_recovery"));
  }

  server.tell("stop");
  server.tell("start");
  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
}

TEST_CASE("a branch is finished though locks overflow InnoDB's status, or the cause is named",
          "[mariadb_setups]") {
  MariaDbServer server{Strings{"--innodb-status-output-locks=ON"}};
  WithMariaDb world{server};
  std::string columns;
  for (int i = 0; i < 60; ++i) columns += ", c" + std::to_string(i) + " tinyint DEFAULT 0";
  world.db_m.sql(
      "CREATE TABLE wide (k int PRIMARY KEY" + columns +
      ");"
      "INSERT INTO wide (k) WITH RECURSIVE up AS (SELECT 0 AS n UNION ALL SELECT n + 1 FROM up WHERE n < 39)"
      " SELECT high.n * 100 + low.n FROM up AS high, up AS low");
  strand_on_m(world);
  test::MariaSql other{server.port(), world.db_m.name};
  other("BEGIN; UPDATE wide SET c0 = 1");
  REQUIRE(Contains("... truncated...").match(world.db_m.sql("SHOW ENGINE INNODB STATUS").at(0)));
  if (!test::is_mysql()) {
    world.config_m();
    CHECK_THAT(world.command({"recover"}).out, Contains("cut short"));
    world.db_m.sql("SET GLOBAL innodb_status_output_locks = OFF");
  }
  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
}
