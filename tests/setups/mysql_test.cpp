// What only MySQL has. These are hidden, and `tools/check servers` runs them.

#include "base/open_xid.hpp"
#include "tests/support/with_mariadb.hpp"

#include <future>

using namespace troth;
using test::WithMariaDb;

namespace {

struct Plain : WithMariaDb {
  Plain() {
    REQUIRE(test::is_mysql());
    url_m = db_m.add_plain_user(relay.port());
  }
  void grant(const std::string& what) { db_m.sql("GRANT " + what + " TO " + user); }
  std::string doctor() {
    close();
    config_m();
    return command({"doctor", "--json"}).out;
  }

  std::string user = "plain_" + db_m.name;
};

}  // namespace

TEST_CASE_METHOD(Plain, "each grant that MySQL needs is named, and those suffice", "[.mysql]") {
  db_m.sql("REVOKE XA_RECOVER_ADMIN ON *.* FROM " + user);
  options.background_recovery = false;
  journal().after_decision = [](const Decision&) { throw Declined{}; };
  CHECK_THROWS_AS(transfer(1), InDoubt);
  CHECK_THAT(doctor(), Contains("GRANT XA_RECOVER_ADMIN") && Contains("GRANT PROCESS") &&
                           Contains("GRANT SELECT ON performance_schema.data_lock_waits"));
  const test::Finished blind = command({"recover"});
  CHECK(blind.status != 0);
  CHECK_THAT(blind.out + blind.err, Contains("XA_RECOVER_ADMIN"));

  CHECK_THAT(doctor(), Contains("GRANT REPLICATION CLIENT"));
  grant("XA_RECOVER_ADMIN, PROCESS, REPLICATION CLIENT ON *.*");
  grant("SELECT ON performance_schema.data_lock_waits");
  CHECK_THAT(doctor(), !Contains("GRANT"));
  CHECK(command({"recover"}).status == 0);
  CHECK(both() == Keys{1});

  CHECK_THROWS_AS(manager().run([&](Scope&) {
    put(2);
    run({.propagation = Propagation::requires_new}, "INSERT INTO items VALUES (2)");
  }),
                  Deadlock);
}

TEST_CASE_METHOD(Plain, "no branch is prepared that MySQL would leave in its session", "[.mysql]") {
  db_m.sql("SET GLOBAL xa_detach_on_prepare = OFF");
  CHECK_THAT(message_of<RolledBack>([&] { transfer(1); }), Contains("xa_detach_on_prepare"));
  CHECK_THAT(doctor(), Contains("SESSION_VARIABLES_ADMIN"));

  grant("SESSION_VARIABLES_ADMIN ON *.*");
  run({}, "SET @so_that_it_is_reset = 1");
  journal().after_decision = [&](const Decision&) {
    CHECK(db_m.sql.count("information_schema.innodb_trx WHERE trx_mysql_thread_id = 0") == 1);
  };
  transfer(2);
  CHECK(both() == Keys{2});
  db_m.sql("SET GLOBAL xa_detach_on_prepare = ON");
}

TEST_CASE_METHOD(Plain, "MySQL's goodbye to an idle session counts as a lost connection", "[.mysql]") {
  url_m = db_m.url();
  const auto outcome = thrown<RolledBack>([&] {
    manager().run([&](Scope&) {
      put_both(1);
      const auto id = exec("SELECT CONNECTION_ID()")[0][0].as<std::string>();
      exec("SET wait_timeout = 1");
      CHECK(
          eventually([&] { return db_m.sql.count("information_schema.processlist WHERE id = " + id) == 0; }));
      const auto error = thrown<MariaDbError>([&] { put(2); });
      CHECK_THAT(error.what(), Contains("inactivity"));
      CHECK(error.number() == 2013);
    });
  });
  CHECK(outcome.cause().outage == Outage::cut);
  CHECK(both().empty());
}

TEST_CASE_METHOD(Plain, "a lock that NOWAIT did not get on MySQL is retryable", "[.mysql]") {
  db_m.sql("BEGIN; INSERT INTO items VALUES (1)");
  const auto error = thrown<MariaDbError>([&] { run({}, "SELECT k FROM items FOR UPDATE NOWAIT"); });
  CHECK(m().diagnose(std::make_exception_ptr(error)).value_or(Cause{}).retryable);
  db_m.sql("ROLLBACK");
}

TEST_CASE("a write that cannot be undone is told, also if only a view on MySQL makes it", "[.mysql]") {
  test::MariaDbServer server{Strings{"--gtid-mode=OFF", "--enforce-gtid-consistency=OFF"}};
  WithMariaDb world{server};
  world.db_m.sql(
      "CREATE TABLE old (k int) ENGINE = MyISAM;"
      "CREATE FUNCTION put() RETURNS int DETERMINISTIC BEGIN INSERT INTO old VALUES (1); RETURN 1; END;"
      "CREATE VIEW putting AS SELECT put()");
  for (const bool has_written : {false, true}) {
    CHECK_THAT(message_of<Error>([&] {
                 world.manager().run([&](Scope& tx) {
                   test::World::insert(tx, world.a(), 1);
                   if (has_written) world.put(1);
                   world.exec("SELECT * FROM putting");
                 });
               }),
               Contains("change stays"));
  }
  CHECK(world.both().empty());
}

TEST_CASE_METHOD(Plain, "MySQL's refusal of a temporary table comes with a way round", "[.mysql]") {
  const char* const creation = "CREATE TEMPORARY TABLE scratch (k int)";
  CHECK_THAT(message_of<MariaDbError>([&] { run({}, creation); }), Contains("not_supported"));
  CHECK_NOTHROW(run({.propagation = Propagation::not_supported}, creation));
}

TEST_CASE_METHOD(Plain, "the doctor objects to a MySQL with no redo log", "[.mysql]") {
  db_m.sql("ALTER INSTANCE DISABLE INNODB REDO_LOG");
  CHECK_THAT(doctor(), Contains("ENABLE INNODB REDO_LOG"));
  db_m.sql("ALTER INSTANCE ENABLE INNODB REDO_LOG");
}

TEST_CASE_METHOD(Plain, "the doctor names the tables whose locks a restart of MySQL would lose", "[.mysql]") {
  CHECK_THAT(doctor(), !Contains("before each migration"));
  db_m.sql("CREATE TABLE `order-lines` (k int)");
  CHECK_THAT(doctor(), Contains("before each migration") && Contains("order-lines") && !Contains("items"));
}

TEST_CASE_METHOD(Plain, "a resource group does not pass to the next transaction", "[.mysql]") {
  url_m = db_m.url();
  pool.pool = 1;
  db_m.sql("CREATE RESOURCE GROUP slow TYPE = USER");
  run({}, "SET RESOURCE GROUP slow");
  CHECK(
      run({}, "SELECT resource_group FROM performance_schema.threads WHERE processlist_id = CONNECTION_ID()")
          [0][0]
              .as<std::string>() == "USR_default");
}

TEST_CASE_METHOD(Plain, "a procedure whose rows are refused is still heard to its end", "[.mysql]") {
  db_m.sql(
      "CREATE TABLE flags (f bit(16)); INSERT INTO flags VALUES (0x3132);"
      "CREATE PROCEDURE pair(one int, other int) BEGIN START TRANSACTION; INSERT INTO items VALUES (one);"
      " SELECT max(f) FROM flags; INSERT INTO items VALUES (other); COMMIT; END;"
      "CREATE PROCEDURE nothing() BEGIN START TRANSACTION; COMMIT; END");
  CHECK_THAT(message_of<IllegalState>([&] { run({}, "SELECT max(f) FROM flags"); }), Contains("BIT"));
  manager().run({.propagation = Propagation::never}, [&](Scope&) {
    CHECK_THROWS(exec("CALL pair(1, 1)"));
    exec("CALL nothing()");
  });
  CHECK(db_m.keys().empty());
  db_m.sql("CREATE PROCEDURE slow() BEGIN SELECT max(f) FROM flags; DO SLEEP(3600); END");
  CHECK_THROWS_AS(run({.timeout = 500ms}, "CALL slow()"), TimedOut);
}

TEST_CASE_METHOD(test::World, "a rollback that is interrupted on the server never commits its branch",
                 "[.mysql]") {
  REQUIRE(test::is_mysql());
  // With this plugin, even while it is off, a KILL QUERY can fail the statement halfway.
  test::MariaDbServer server{{"--plugin-load-add=semisync_source.so"}};
  test::MariaDatabase db_m{server};
  options.background_recovery = false;
  auto& m = manager().add<MariaDb>("m", db_m.url());
  for (std::uint64_t round = 1; round <= 5; ++round) {
    const Xid xid{{RunId{7}, round, "shop"}, "m"};
    const detail::OpenXid parts{xid};
    const std::string name = " '" + parts.global + "','m'," + std::to_string(detail::OpenXid::format) + ";";
    db_m.sql("XA START" + name + "INSERT INTO items VALUES (1); XA END" + name + "XA PREPARE" + name +
             "FLUSH TABLES WITH READ LOCK");
    auto first = std::async(std::launch::async, [&] { return block_on(m.rollback(xid)); });
    Strings sessions;
    CHECK(eventually([&] {
      sessions = db_m.sql("SELECT id FROM performance_schema.processlist WHERE info LIKE 'XA ROLLBACK%'");
      return !sessions.empty();
    }));
    db_m.sql("UNLOCK TABLES; KILL QUERY " + sessions.at(0));
    first.wait();
    block_on(m.rollback(xid));
    REQUIRE(db_m.keys().empty());
    REQUIRE(db_m.sql.count("information_schema.innodb_trx") == 0);
  }
  close();
}
