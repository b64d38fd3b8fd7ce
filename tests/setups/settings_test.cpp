// PostgreSQL with settings, roles and extensions that are not the default ones.

#include "tests/support/catch.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <troth/postgres_journal.hpp>

using namespace troth;
using test::World;

TEST_CASE_METHOD(World, "a cancel that the server notices after the commit is no rollback", "[settings]") {
  // The cancel lands in the delay, where it is put off, and the logging of the statement then raises it.
  url_a += "?options=-ccommit_delay%3D100000%20-ccommit_siblings%3D0%20-clog_min_duration_statement%3D0";
  const bool carries_a_decision = GENERATE(false, true);
  if (carries_a_decision) lease = 1min;
  commit(0);

  Keys told{0};
  {
    const std::jthread canceller{[url = db_a.url()](const std::stop_token& stop) {
      for (test::Sql sql{url}; !stop.stop_requested(); std::this_thread::sleep_for(10ms))
        sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE state = 'active' AND query = 'COMMIT'"
            " AND datname = current_database() AND backend_xid IS NOT NULL");
    }};
    for (int key = 1; key <= 10; ++key) {
      try {
        manager().run([&](Scope& tx) { carries_a_decision ? write(tx, key) : insert(tx, a(), key); });
        told.push_back(key);
      } catch (const RolledBack&) {
        // The cancel came early.
      }
    }
  }
  REQUIRE_THAT(test::read_file(db_a.server.folder() / "server.log"),
               Contains("canceling statement due to user"));
  CHECK((carries_a_decision ? keys() : db_a.keys()) == told);
}

TEST_CASE_METHOD(World, "a frozen instance's locks are freed, whatever its session's name or role",
                 "[settings]") {
  const bool has_a_default_role = GENERATE(false, true);
  db_b.sql(
      "DO $$ BEGIN CREATE ROLE keeper; CREATE ROLE rotated LOGIN IN ROLE keeper; EXCEPTION WHEN "
      "duplicate_object THEN END $$;"
      "ALTER ROLE rotated SET role = keeper; GRANT USAGE ON SCHEMA public TO keeper; GRANT ALL ON keys TO "
      "keeper");
  const std::string login = has_a_default_role ? "?user=rotated" : "";
  lease = 2s;
  url_b += login;
  open();

  test::Relay to_a{db_a.server.port()};
  test::Relay to_b{db_b.server.port()};
  Manager frozen{{.name = options.name, .logger = log.logger()},
                 postgres_journal(db_a.url_through(to_a.port()), {"a", 2s})};
  auto& its_b = frozen.add<Postgres>("b", db_b.url_through(to_b.port()) + login);
  CHECK_THROWS(frozen.run([&](Scope& tx) {
    if (!has_a_default_role) tx.on(its_b).exec("SET LOCAL application_name = 'request 17'");
    insert(tx, its_b, 1);
    to_a.set_silent(true);
    to_b.set_silent(true);
    CHECK(eventually([&] {
      return db_b.sql.count("pg_locks WHERE relation = 'keys'::regclass AND pid IS NOT NULL") == 0;
    }));
    to_a.set_silent(false);
    to_b.set_silent(false);
  }));
  CHECK(db_b.keys().empty());
}

TEST_CASE("a PostgreSQL server that does not sync fails the doctor, and start-up warns", "[settings]") {
  test::PostgresServer careless{{"fsync=off"}};
  World world{careless};
  world.open();
  CHECK(eventually([&] { return Contains("set fsync = on").match(world.log.text()); }));
  const test::Finished doctor = world.command({"doctor"});
  CHECK(doctor.status == 1);
  CHECK_THAT(doctor.out, Contains("set fsync = on"));
}

TEST_CASE_METHOD(World, "a deferred trigger that weakens the commit fails the doctor", "[settings]") {
  db_a.sql(
      "CREATE FUNCTION hurry() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET LOCAL synchronous_commit = "
      "off; RETURN NULL; END';"
      "CREATE CONSTRAINT TRIGGER hasty AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "hurry()");
  commit(1);
  const test::Finished doctor = command({"doctor"});
  CHECK(doctor.status == 1);
  CHECK_THAT(doctor.out, Contains("hasty"));
}

TEST_CASE_METHOD(World, "a string that seems to end early does not make a writer pass for a reader",
                 "[settings]") {
  db_b.sql("CREATE FUNCTION put(text) RETURNS void LANGUAGE sql AS 'INSERT INTO keys VALUES (1)'");
  url_b += "?options=-cstandard_conforming_strings%3Doff%20-cescape_string_warning%3Doff";
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    tx.on(b()).exec(R"(SELECT put('the printers\'; set them up'))");
  });
  CHECK(journal().decisions_recorded == 1);
}

TEST_CASE_METHOD(World, "a run is seen to be connected on a server that tracks no activity", "[settings]") {
  db_a.sql("ALTER DATABASE " + db_a.name + " SET track_activities = off");
  db_b.sql("ALTER DATABASE " + db_b.name + " SET track_activities = off");
  commit(1);
  CHECK(manager().status().connected_runs.size() == 1);
}
