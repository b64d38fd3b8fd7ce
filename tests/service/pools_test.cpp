// Pools over months: age, a primary that moves, a standby, and logins that change.

#include "tests/support/either_database.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/replication.hpp"

#include <future>

using namespace troth;
using test::EitherDatabase;
using test::World;

namespace {

const Options reading{.read_only = true};

struct Pooled : EitherDatabase {
  std::string session_of(Scope& tx) {
    return tx.on(host())
        .exec(db_m ? "SELECT CONNECTION_ID()" : "SELECT pg_backend_pid()")[0][0]
        .as<std::string>();
  }
  std::string session() {
    return manager().run([&](Scope& tx) { return session_of(tx); });
  }
  bool is_open(const std::string& id) {
    return count((db_m ? "information_schema.processlist WHERE id = " : "pg_stat_activity WHERE pid = ") +
                 id) > 0;
  }
};

}  // namespace

TEST_CASE_METHOD(Pooled, "a connection is closed for its age, but never while it is in use", "[pools]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  pool.max_lifetime = 300ms;
  const std::string first = session();
  CHECK(eventually([&] { return session() != first; }));
  manager().run({.propagation = Propagation::not_supported}, [&](Scope& outer) {
    const std::string held = session_of(outer);
    const std::string younger = session();
    CHECK(eventually([&] { return !is_open(younger); }));
    CHECK(session_of(outer) == held);
  });
}

TEST_CASE_METHOD(Pooled, "an idle connection is closed, and a busy one stays", "[pools]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  pool.idle_timeout = 1500ms;
  const std::string spare = manager().run([&](Scope& outer) {
    session_of(outer);
    return manager().run({.propagation = Propagation::requires_new},
                         [&](Scope& inner) { return session_of(inner); });
  });
  const std::string busy = session();
  CHECK(eventually([&] { return session() == busy && !is_open(spare); }));
}

TEST_CASE_METHOD(World, "writes leave a PostgreSQL server that has become read-only", "[pools]") {
  const std::string ports = std::to_string(db_a.server.port()) + "," + std::to_string(db_b.server.port());
  test::Sql old{test::postgres_url(db_a.server.port())};
  test::Sql next{test::postgres_url(db_b.server.port())};
  for (test::Sql* each : {&old, &next}) (*each)("CREATE TABLE keys (key int)");
  url_a = "host=127.0.0.1,127.0.0.1 user=postgres target_session_attrs=read-write port=" + ports;
  manager().run([&](Scope& tx) { insert(tx, a(), 1); });
  old("ALTER SYSTEM SET default_transaction_read_only = on");
  old("SELECT pg_reload_conf()");
  const auto setting = [&] { return old("SHOW default_transaction_read_only").at(0); };
  CHECK(eventually([&] { return setting() == "on"; }));
  CHECK_NOTHROW(manager().run([&](Scope& tx) { insert(tx, a(), 2); }));
  CHECK(next("TABLE keys") == Strings{"2"});
  old("ALTER SYSTEM RESET default_transaction_read_only");
  old("SELECT pg_reload_conf()");
  CHECK(eventually([&] { return setting() == "off"; }));
  for (test::Sql* each : {&old, &next}) (*each)("DROP TABLE keys");
}

TEST_CASE_METHOD(Pooled, "a read-only MariaDB server serves readers, and one refused write empties the pool",
                 "[pools]") {
  choose(Dialect::mariadb);
  manager().add<MariaDb>("host", db_m->add_plain_user(db_m->server.port()));
  const Strings sessions = manager().run([&](Scope& outer) {
    return Strings{session_of(outer), manager().run({.propagation = Propagation::requires_new},
                                                    [&](Scope& inner) { return session_of(inner); })};
  });
  const auto write_in = [&](const Options& mode) {
    manager().run(mode, [&](Scope& tx) { tx.on(host()).exec("INSERT INTO items VALUES (1)"); });
  };
  CHECK_THROWS_AS(write_in(reading), MariaDbError);
  sql("SET GLOBAL read_only = 1");
  CHECK(manager().run(reading, [&](Scope& tx) { return session_of(tx); }) == sessions[0]);
  CHECK_THROWS_AS(write_in({}), MariaDbError);
  CHECK(block_on(host().scan({.was_used = false})).server != block_on(host().scan({})).server);
  sql("SET GLOBAL read_only = 0");
  CHECK(std::ranges::count(sessions, session()) == 0);
}

TEST_CASE("a hot standby serves read-only scopes, and no others", "[pools]") {
  test::Replicated cluster;
  World world{cluster.primary};
  world.commit(1);
  const std::string url = world.db_a.url_through(cluster.standby.port());
  auto& replica = world.manager().add<Postgres>("replica", url);
  const auto rows = [&](const Options& options) {
    return world.manager().run(options, [&](Scope& tx) { return tx.on(replica).exec("TABLE keys").size(); });
  };
  test::Sql standby{test::postgres_url(cluster.standby.port())};
  test::await_replay(world.db_a.sql, standby);
  CHECK(rows(reading) == 1);
  CHECK(rows({.propagation = Propagation::supports, .read_only = true}) == 1);
  CHECK_THAT(message_of<pqxx::broken_connection>([&] { rows({}); }), Contains("is a standby"));
  CHECK_THROWS_AS(world.manager().run({.read_only = true, .timeout = 300ms},
                                      [&](Scope& tx) {
                                        static_cast<void>(tx.on(replica).lend());
                                        tx.on(replica).exec("SELECT pg_sleep(60)");
                                      }),
                  TimedOut);

  // It ends a session that is idle in the way of its replay.
  standby("ALTER SYSTEM SET max_standby_streaming_delay = 0");
  standby("SELECT pg_reload_conf()");
  int attempts = 0;
  world.manager().run({.read_only = true, .retry = {.attempts = 2}}, [&](Scope& tx) {
    const auto process = tx.on(replica).exec("SELECT pg_backend_pid() FROM keys")[0][0].as<std::string>();
    if (++attempts > 1) return;
    world.db_a.sql("ALTER TABLE keys ADD note text");
    CHECK(eventually([&] { return standby.count("pg_stat_activity WHERE pid = " + process) == 0; }));
    tx.on(replica).exec("SELECT 1");
  });
  CHECK(attempts == 2);
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  world.config("[resources.replica]\ntype = 'postgres'\nurl = '" + url + "?target_session_attrs=standby'\n");
  CHECK_THAT(world.command({"doctor"}).out, Contains("No problem was found"));

  // It cannot speak for a resource that has prepared.
  world.strand(2, false);
  world.manager().add<Postgres>("replica", url);
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  world.strand(3, false);
  world.url_a = url;
  CHECK(!world.manager().recover().clean());
  world.close();
}

TEST_CASE("a password rotates with no restart, also for the journal", "[pools]") {
  test::PostgresServer server;
  World world{server};
  test::MariaDatabase maria;
  world.db_a.sql("CREATE ROLE app LOGIN SUPERUSER");
  maria.sql("CREATE USER app; GRANT ALL ON *.* TO app");
  const test::fs::path rules = world.db_a.sql("SHOW hba_file").at(0);
  test::write_file(rules, "host all app all scram-sha-256\nhost all all all trust\n");
  world.db_a.sql("SELECT pg_reload_conf()");
  const auto rotate_to = [&](const std::string& password) {
    world.db_a.sql("ALTER ROLE app PASSWORD '" + password + "'");
    maria.sql("ALTER USER app IDENTIFIED BY '" + password + "'");
    test::write_file(world.folder / "password", password + "\n");
    world.db_a.kill_troth_sessions();
    maria.kill_sessions();
  };
  rotate_to("hunter2");
  test::write_file(world.folder / "user", "app");
  const std::string login = "'\npassword_file = 'password'\nuser_file = 'user'\nmax_lifetime = 'never'\n";
  test::write_file(world.folder / "troth.toml",
                   "[journal]\nresource = 'a'\n[resources.a]\ntype = 'postgres'\nurl = '" + world.url_a +
                       login + "[resources.m]\ntype = 'mariadb'\nurl = '" + maria.url() + login);
  Manager manager = troth::open(world.folder / "troth.toml", {.logger = world.log.logger()});
  const auto commit = [&](int key) {
    try {
      manager.run([&](Scope& tx) {
        World::insert(tx, manager.get<Postgres>("a"), key);
        tx.on(manager.get<MariaDb>("m")).exec("INSERT INTO items VALUES (?)", key);
      });
      return std::string{};
    } catch (const std::exception& error) {
      return std::string{error.what()};
    }
  };
  CHECK(commit(1).empty());
  rotate_to("hunter3");
  CHECK(eventually([&] { return commit(2).empty(); }));
  CHECK(eventually([&] { return manager.recover().clean(); }));
  test::fs::remove(world.folder / "password");
  maria.kill_sessions();
  CHECK_THAT(commit(3), Contains("password\" cannot be read"));
  CHECK_THAT(world.log.text(), !Contains("hunter"));
}

TEST_CASE("libpq's service file and environment go before Troth's defaults", "[pools]") {
  test::Replicated cluster;
  World world{cluster.primary};
  test::write_file(world.folder / "services",
                   "[shop]\nhost=127.0.0.1,127.0.0.1\nport=" + std::to_string(cluster.standby.port()) + "," +
                       std::to_string(cluster.primary.port()) + "\nuser=postgres\ndbname=" + world.db_a.name +
                       "\nclient_encoding=LATIN1\n");
  world.db_a.sql(
      "CREATE TABLE transfers (id varchar(80) PRIMARY KEY, seen text DEFAULT"
      " current_setting('client_encoding') || ' ' || current_setting('application_name'))");
  world.url_a = "service=shop";
  const test::Finished bank =
      test::run({"PGSERVICEFILE=" + (world.folder / "services").string(), "PGAPPNAME=till",
                 test::program("bank"), "--config", world.config(), "--clients", "1", "--seconds", "0.3"});
  CAPTURE(bank.err);
  CHECK_THAT(world.db_a.sql("SELECT seen FROM transfers").at(0), Catch::StartsWith("LATIN1 till troth:"));
}

TEST_CASE_METHOD(World, "a server that waits for a lock, and reads nothing meanwhile, is not taken for lost",
                 "[pools]") {
  constexpr int count = 1500;
  url_a += "?tcp_user_timeout=1000";
  db_a.sql("CREATE TABLE notes (text text); INSERT INTO keys VALUES (0)");
  test::Sql holder{db_a.url()};
  holder("BEGIN; UPDATE keys SET key = 1");
  auto writer = std::async(std::launch::async, [&] {
    manager().run([&](Scope& tx) {
      tx.on(a()).defer("UPDATE keys SET key = 2");
      for (int i = 0; i < count; ++i)
        tx.on(a()).defer("INSERT INTO notes VALUES ($1)", std::string(10'000, 'x'));
    });
  });
  CHECK(eventually([&] {
    return db_a.sql.count(
               "pg_stat_activity WHERE wait_event_type = 'Lock' AND query_start < clock_timestamp() - "
               "interval '4 s'") > 0;
  }));
  holder("COMMIT");
  CHECK_NOTHROW(writer.get());
  CHECK(db_a.sql.count("notes") == count);
}
