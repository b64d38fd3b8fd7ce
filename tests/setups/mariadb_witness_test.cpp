// Servers whose word on a prepared branch is no proof: a replica, a copy, and one that is being salvaged.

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

struct Replicated {
  Replicated() {
    on_replica(either("CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_USER = 'troth', MASTER_PASSWORD = "
                      "'secret', MASTER_PORT = ",
                      "CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_USER = 'troth', "
                      "SOURCE_PASSWORD = 'secret',"
                      " GET_SOURCE_PUBLIC_KEY = 1, SOURCE_PORT = ") +
               std::to_string(primary.port()) + "; START REPLICA");
  }
  bool comes_to_have_the_branch() {
    return eventually([&] { return on_replica("XA RECOVER").size() == 1; });
  }
  bool comes_to_have_the_row() {
    return eventually([&] { return on_replica.count(world.db_m.name + ".items") == 1; });
  }

  MariaDbServer primary{{"--log-bin=binary", "--sync-binlog=1", "--server-id=1"}};
  MariaDbServer replica{Strings{"--server-id=2"}};
  WithMariaDb world{primary};
  test::MariaSql on_replica{replica.port(), "mysql"};
};

}  // namespace

TEST_CASE_METHOD(Replicated, "a replica's copy of a branch does not pass for the primary's",
                 "[mariadb_setups]") {
  const bool is_read_only = GENERATE(true, false);
  if (is_read_only) on_replica(either("SET GLOBAL read_only = 1", "SET GLOBAL super_read_only = 1"));

  world.options.background_recovery = false;
  static_cast<void>(world.m());
  world.journal().after_decision = [&](const Decision&) {
    CHECK(comes_to_have_the_branch());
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
  CHECK(comes_to_have_the_row());
}

TEST_CASE_METHOD(Replicated, "an operator's commit on a replica is kept for the primary",
                 "[mariadb_setups]") {
  world.options.background_recovery = false;
  static_cast<void>(world.m());
  world.journal().before_decision = [](const Decision&) { throw Declined{}; };
  const std::string id = thrown<InDoubt>([&] { world.transfer(1); }).transaction();
  world.close();
  REQUIRE(comes_to_have_the_branch());
  world.relay.retarget(replica.port());
  world.config_m();
  world.command({"resolve", id, "--commit", "--yes"});
  REQUIRE(world.db_a.keys() == Keys{1});

  world.relay.retarget(primary.port());
  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
}

TEST_CASE_METHOD(Replicated, "a resource whose server replicates another's leaves the branches of that one",
                 "[mariadb_setups]") {
  strand_on_m(world);
  REQUIRE(comes_to_have_the_branch());
  world.open();
  world.manager().add<MariaDb>("reports",
                               "mysql://troth:secret@127.0.0.1:" + std::to_string(replica.port()) + "/mysql");
  const Report report = world.manager().recover();
  CHECK(!report.clean());
  const auto reports = std::ranges::find(report.resources, "reports", &ResourceReport::name);
  CHECK_THAT(reports->warnings.at(reports->warnings.size() - 1),
             Contains("copy of another resource's branch"));
  CHECK(on_replica("XA RECOVER").size() == 1);

  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
  CHECK(comes_to_have_the_row());
}

TEST_CASE_METHOD(Replicated, "a replicated copy does not put an undecided transaction in question",
                 "[mariadb_setups]") {
  world.options.background_recovery = false;
  static_cast<void>(world.m());
  world.journal().before_decision = [](const Decision&) { throw Declined{}; };
  const std::string id = thrown<InDoubt>([&] { world.transfer(1); }).transaction();
  world.close();
  REQUIRE(comes_to_have_the_branch());
  const std::string reports =
      "type = 'mysql'\nurl = 'mysql://troth:secret@127.0.0.1:" + std::to_string(replica.port()) + "/mysql'\n";
  world.config("[resources.before]\n" + reports + "[resources.m]\ntype = 'mysql'\nurl = '" + world.url_m +
               "'\n[resources.then]\n" + reports);
  CHECK_THAT(world.command({"resolve", id, "--commit", "--yes"}).err, Contains("--force"));
  CHECK(world.command({"resolve", id, "--rollback", "--yes"}).status == 0);
  world.transfer(2);
  CHECK(world.both() == Keys{2});
  CHECK(comes_to_have_the_row());
}

TEST_CASE_METHOD(WithMariaDb, "a forced rollback reports the branch that had committed", "[mariadb_setups]") {
  options.background_recovery = false;
  static_cast<void>(m());
  journal().after_decision = [](const Decision&) { throw Declined{}; };
  const std::string id = thrown<InDoubt>([&] { transfer(1); }).transaction();
  close();
  const std::string right = std::exchange(url_a, test::postgres_url(db_a.server.port(), "missing"));
  config_m();
  command({"recover"});
  url_a = right;
  config_m();
  CHECK(command({"resolve", id, "--rollback", "--force", "--yes"}).status != 0);
  CHECK(db_a.keys().empty());
  CHECK(db_m.keys() == Keys{1});
  CHECK_THAT(command({"status"}).out, Contains("heuristic"));
}

TEST_CASE("a database that was split off another does not speak for the branch of that one",
          "[mariadb_setups]") {
  // MariaDB's identity has the folder's path, so the two take turns in one place.
  MariaDbServer server;
  WithMariaDb world{server};
  strand_on_m(world);
  const test::fs::path data = server.folder() / "data";
  const test::fs::path original = server.folder() / "original";
  server.tell("stop");
  REQUIRE(test::run({"cp", "-a", data, original}).status == 0);
  server.tell("start");
  world.open();
  world.manager().add<MariaDb>("shard", world.url_m);
  CHECK(eventually([&] { return !world.manager().recover().clean() && world.db_m.prepared().empty(); }));
  world.close();

  server.tell("stop");
  test::fs::remove_all(data);
  test::fs::rename(original, data);
  server.tell("start");
  CHECK(recovers(world));
  CHECK(world.both() == Keys{1});
}

TEST_CASE("a server that is being salvaged is not asked how a branch has ended", "[mariadb_setups]") {
  MariaDbServer server;
  WithMariaDb world{server};
  strand_on_m(world);
  server.tell("stop");
  server.tell(GENERATE("start --innodb-force-recovery=5", "start --innodb-read-only"));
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
