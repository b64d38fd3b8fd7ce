// What a transaction does to its session stays with it, and Troth's own statements do not depend on it.

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/pooler.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/relay.hpp"

#include <troth/barrier.hpp>
#include <troth/inbox.hpp>
#include <troth/outbox.hpp>

using namespace troth;
using test::EitherDatabase;
using test::World;

namespace {

const char* const state_of_session =
    "SELECT concat_ws(' ', current_user, current_setting('search_path'), current_setting('client_encoding'),"
    " current_setting('default_transaction_read_only'), nullif(current_setting('app.tenant', true), ''),"
    " to_regclass('pg_temp.scratch'), (SELECT count(*) FROM pg_listening_channels()),"
    " (SELECT count(*) FROM pg_prepared_statements WHERE from_sql),"
    " (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 7))";

const char* const hidden_code =
    "DO $$ BEGIN CREATE ROLE tenant; EXCEPTION WHEN duplicate_object THEN END $$;"
    "GRANT USAGE ON SCHEMA public TO tenant; GRANT ALL ON keys TO tenant;"
    "CREATE FUNCTION run(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END';"
    "CREATE TABLE audited (n int);"
    "CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET app.tenant = red; RETURN NULL; "
    "END';"
    "CREATE TRIGGER audit AFTER INSERT ON audited EXECUTE FUNCTION audit();"
    "CREATE VIEW entering AS SELECT set_config('app.tenant', 'red', false);"
    "CREATE VIEW demoting AS SELECT set_config('role', 'tenant', true);"
    "CREATE PROCEDURE half() LANGUAGE plpgsql AS 'BEGIN SET ROLE tenant; COMMIT; RAISE ''no''; END'";

struct WithTables : EitherDatabase {
  ~WithTables() {
    close();
    if (!db_m) sql("DROP SCHEMA IF EXISTS red CASCADE");
  }

  /// Sends an empty message, and passes an inbox and a barrier, after the statements.
  void use_all(const Strings& statements, const Options& mode = {}) {
    if (manager().resources<Outbox>().empty()) {
      manager().add<Outbox>("out", host()).relay_to(callback_sink([this](const OutboxMessage&) {
        ++delivered;
      }));
    }
    Inbox inbox{host(), "in"};
    Barrier barrier{host(), "pay"};
    const std::string id = std::to_string(++sent);
    manager().run(mode, [&](Scope& tx) {
      for (const std::string& statement : statements) tx.on(host()).exec(statement);
      const char* const who =
          db_m ? "SELECT CONCAT_WS(' ', CURRENT_ROLE(), DATABASE(), @@sql_mode, LAST_INSERT_ID()) LIMIT 1"
               : "SELECT concat(current_user, session_user, current_setting('search_path'))";
      const auto before = tx.on(host()).exec(who)[0][0].as<std::string>();
      tx.on(manager().get<Outbox>("out")).send("topic", "");
      if (tx.has_transaction()) {
        CHECK(inbox.admit(tx, id));
        CHECK(!inbox.admit(tx, id));
        CHECK(barrier.admit(tx, TccStep::try_, id));
        CHECK(barrier.admit(tx, TccStep::confirm, id));
      }
      CHECK(tx.on(host()).exec(who)[0][0].as<std::string>() == before);
    });
    CHECK(eventually([&] { return delivered == sent; }));
    CHECK(inbox.prune() + barrier.prune() == 0);
  }

  int sent = 0;
  std::atomic<int> delivered = 0;
};

}  // namespace

TEST_CASE_METHOD(World, "nothing that a transaction sets on PostgreSQL reaches the next", "[sessions]") {
  std::optional<test::Pooler> pooler;
  if (GENERATE(false, true))
    url_a = db_a.url_through(pooler.emplace(db_a.server.port(), Strings{"default_pool_size=2"}).port());
  pool.pool = 1;
  db_a.sql(hidden_code);
  const auto states = [&] {
    std::set<std::string> seen;
    for (int i = 0; i < 3; ++i)
      seen.insert(manager().run(
          [&](Scope& tx) { return tx.on(a()).exec(state_of_session)[0][0].as<std::string>(); }));
    return seen;
  };
  const std::set<std::string> fresh = states();
  int key = 0;
  for (const std::string change :
       {"SET search_path = red, public", "SET ROLE tenant", "SET SESSION AUTHORIZATION tenant",
        "SET default_transaction_read_only = on", "SET client_encoding = LATIN1",
        "SELECT pg_advisory_lock(7)", "INSERT INTO audited VALUES (1)", "SELECT * FROM entering",
        "CREATE TEMP TABLE scratch ()", "LISTEN news", "PREPARE p AS SELECT"}) {
    const bool can_prepare = !change.starts_with("CREATE") && !change.starts_with("LISTEN");
    for (const std::string& sql : {change, "SELECT run('" + change + "')"}) {
      if (sql.starts_with("SELECT run('PREPARE")) continue;
      for (const std::string_view end : {"commit", "prepare", "roll back"}) {
        CAPTURE(sql, end);
        manager().run([&](Scope& tx) {
          insert(tx, a(), ++key);
          tx.on(a()).exec(sql);
          if (end == "prepare" && can_prepare) insert(tx, b(), key);
          if (end == "roll back") tx.set_rollback_only();
        });
        REQUIRE(states() == fresh);
      }
      try {
        manager().run(alone, [&](Scope& tx) { tx.on(a()).exec(sql); });
      } catch (const IllegalState& error) {
        CHECK(pooler);
        CHECK_THAT(error.what(), Contains("run it in a transaction"));
      }
      CAPTURE(sql);
      REQUIRE(states() == fresh);
    }
  }
  CHECK_THROWS(manager().run(alone, [&](Scope& tx) { tx.on(a()).exec("CALL half()"); }));
  CHECK(states() == fresh);
  CHECK(prepared() == 0);
  close();
}

TEST_CASE_METHOD(World, "a pooler that keeps its sessions lets a scope with no transaction hold state",
                 "[sessions]") {
  const test::Pooler pooler{db_a.server.port(),
                            {"pool_mode=session", GENERATE("default_pool_size=3", "default_pool_size=20")}};
  url_a = db_a.url_through(pooler.port());
  options.background_recovery = false;
  const auto zone = [&](Scope& scope) {
    return scope.on(a()).exec("SHOW TIME ZONE")[0][0].as<std::string>();
  };
  manager().run(alone, [&](Scope& scope) {
    scope.on(a()).exec("SET TIME ZONE 'Asia/Tokyo'");
    CHECK(zone(scope) == "Asia/Tokyo");
  });
  CHECK(manager().run(zone) != "Asia/Tokyo");
  close();
}

TEST_CASE_METHOD(World, "behind a pooler, a loan changes neither the encoding nor the modes of others",
                 "[sessions]") {
  test::Sql{db_a.url()}("CREATE DATABASE latin ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
  test::Sql latin{test::postgres_url(db_a.server.port(), "latin")};
  latin("CREATE TABLE names (name text)");
  const test::Pooler pooler{db_a.server.port()};
  url_a = test::postgres_url(pooler.port(), "latin");
  const auto add_name = [&] {
    manager().run({.propagation = Propagation::requires_new},
                  [&](Scope& tx) { tx.on(a()).exec("INSERT INTO names VALUES ($1)", "José"); });
  };
  manager().run([&](Scope& tx) { tx.on(a()).lend().exec("SELECT 1"); });
  add_name();
  manager().run({.propagation = Propagation::supports, .read_only = true}, [&](Scope& tx) {
    pqxx::transaction_base& lent = tx.on(a()).lend();
    add_name();
    CHECK_THROWS_AS(tx.on(a()).exec("DELETE FROM names"), pqxx::sql_error);
    CHECK(tx.on(a()).exec("TABLE names").size() == 2);
    CHECK(lent.exec("TABLE names").size() == 2);
    CHECK_THROWS_AS(lent.exec("DELETE FROM names"), pqxx::sql_error);
  });
  for (int i = 0; i < 3; ++i) add_name();
  CHECK(latin("SELECT length(name) FROM names") == Strings(5, "4"));
  const Options strict{.propagation = Propagation::supports, .isolation = Isolation::serializable};
  CHECK_THROWS_AS(manager().run(strict, [&](Scope& tx) { static_cast<void>(tx.on(a()).lend()); }),
                  IllegalState);
  close();
}

TEST_CASE_METHOD(EitherDatabase, "nothing that a transaction sets on MariaDB reaches the next",
                 "[sessions]") {
  choose(Dialect::mariadb);
  pool.pool = 1;
  sql("CREATE TABLE numbered (n serial); CREATE ROLE IF NOT EXISTS guest; GRANT guest TO troth;"
      "CREATE FUNCTION hidden() RETURNS int NO SQL BEGIN SET @tenant = 'red', time_zone = '+03:00'; RETURN "
      "1; END;"
      "CREATE FUNCTION `un told`() RETURNS int NO SQL RETURN @tenant := 7;"
      "CREATE VIEW entering AS SELECT hidden();"
      "CREATE PROCEDURE hiding() BEGIN PREPARE it FROM 'DO @tenant := 1'; EXECUTE it; END;"
      "CREATE TRIGGER audit AFTER INSERT ON items FOR EACH ROW SET @tenant = 'blue'");
  const auto state = [&](const char* question) {
    return manager().run([&](Scope& tx) { return tx.on(host()).exec(question)[0][0].as<std::string>(); });
  };
  const char* const question =
      "SELECT CONCAT_WS(' ', DATABASE(), CURRENT_ROLE(), @tenant, @@time_zone, LAST_INSERT_ID(), "
      "IS_USED_LOCK('x'))";
  const std::string fresh = state(question);
  for (const char* change :
       {"SELECT hidden()", "SELECT `un told` ()", "SELECT * FROM entering", "REPLACE INTO items VALUES (1)",
        "INSERT INTO numbered VALUES ()", "DO LAST_INSERT_ID(5)", "USE mysql", "/*!USE mysql*/",
        "SET ROLE guest", "CALL hiding()",
        test::is_mysql() ? "SET ROLE ALL" : "BEGIN NOT ATOMIC EXECUTE IMMEDIATE 'SET ROLE guest'; END",
        "DO GET_LOCK('x', 0)"}) {
    CAPTURE(change);
    for (const Options& mode : {Options{}, alone}) {
      manager().run(mode, [&](Scope& tx) { tx.on(host()).exec(change); });
      CHECK(state(question) == fresh);
    }
  }

  // A transaction that changes nothing costs no reset, which would close its prepared statement.
  const auto prepares = [&] { return sql("SHOW GLOBAL STATUS LIKE 'Com_stmt_prepare'"); };
  const auto transfer = [&](int key) {
    manager().run({.isolation = Isolation::read_committed}, [&](Scope& tx) {
      tx.on(host()).exec("INSERT INTO numbered VALUES ()");
      insert(tx, b(), key);
    });
  };
  transfer(1);
  const Strings before = prepares();
  transfer(2);
  CHECK(prepares() == before);
}

TEST_CASE_METHOD(EitherDatabase, "a session that may hold state is not replaced without an error",
                 "[sessions]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  sql(db_m ? "CREATE FUNCTION enter() RETURNS int NO SQL BEGIN SET @tenant = 'red'; RETURN 1; END"
           : "CREATE FUNCTION enter() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', 'red', "
             "false) $$");
  manager().run(alone, [&](Scope& tx) {
    const auto lose_session = [&] { db_m ? db_m->kill_sessions() : db_a.kill_troth_sessions(); };
    tx.on(host()).exec("SELECT 1");
    lose_session();
    tx.on(host()).exec("SELECT enter()");
    lose_session();
    CHECK_THROWS(tx.on(host()).exec("SELECT 1"));
    tx.on(host()).exec("SELECT 1");
  });
}

TEST_CASE_METHOD(WithTables, "Troth's tables on PostgreSQL work under any search path and role",
                 "[sessions]") {
  sql(hidden_code);
  sql("CREATE SCHEMA red; SET search_path = red;" + command({"schema", "a"}).out +
      "CREATE TABLE troth_outbox (LIKE troth_marks); RESET search_path");
  for (const std::string change : {"SET LOCAL search_path = red", "SET search_path = ''",
                                   "SET LOCAL ROLE tenant", "SET SESSION AUTHORIZATION tenant"}) {
    CAPTURE(change);
    use_all({change});
    use_all({"SELECT run($$" + change + "$$)"});
    use_all({change}, alone);
  }
  use_all({"SELECT * FROM demoting"});
  CHECK(count("red.troth_marks") == 0);
}

TEST_CASE_METHOD(WithTables, "Troth's tables on MariaDB work under any database, role and mode",
                 "[sessions]") {
  choose(Dialect::mariadb);
  const std::string user = "user_" + db_m->name;
  sql("CREATE TABLE numbered (n serial) AUTO_INCREMENT = 500; CREATE ROLE owner_" + user + "; CREATE USER " +
      user + "; GRANT ALL ON " + db_m->name + ".* TO owner_" + user + "; GRANT owner_" + user + " TO " +
      user + "; SET DEFAULT ROLE owner_" + user + test::either(" FOR ", " TO ") + user);
  manager().add<MariaDb>("host", "mariadb://" + user + db_m->url().substr(db_m->url().find('@')));
  for (const std::string& change : Strings{
           "INSERT INTO numbered VALUES ()", "USE information_schema", "SET ROLE NONE", "SET timestamp = 1",
           "SET sql_mode = '" + test::either("ORACLE,EMPTY_STRING_IS_NULL", "ANSI") +
               ",ANSI_QUOTES,NO_BACKSLASH_ESCAPES'",
           "SET sql_select_limit = 0, sql_safe_updates = 1, max_join_size = 1"}) {
    CAPTURE(change);
    use_all({change});
    use_all({change}, alone);
  }
}

TEST_CASE_METHOD(WithTables, "lastval never gives the number of an outbox's message", "[sessions]") {
  sql("CREATE TABLE numbered (n serial); SELECT setval('numbered_n_seq', 500)");
  use_all({});
  const auto last_after = [&](const char* then) {
    return manager().run([&](Scope& tx) {
      tx.on(host()).exec("INSERT INTO numbered DEFAULT VALUES");
      tx.on(manager().get<Outbox>("out")).send("topic", "");
      tx.on(host()).exec(then);
      return tx.on(host()).exec("SELECT lastval()")[0][0].as<int>();
    });
  };
  CHECK(last_after("INSERT INTO numbered DEFAULT VALUES") == 502);
  CHECK_THAT(message_of<IllegalState>([&] { last_after("SELECT 1"); }), Contains("RETURNING"));
}

TEST_CASE_METHOD(World, "a decision rides in a transaction whose role a function has changed", "[sessions]") {
  lease = 1min;
  db_a.sql(hidden_code);
  db_a.sql(
      "CREATE FUNCTION note_role() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN"
      " IF NEW.key > 1 AND current_user <> 'tenant' THEN RAISE 'it ran as %', current_user; END IF; RETURN "
      "NULL; END $$;"
      "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "note_role()");
  commit(1);
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("SELECT run('SET LOCAL ROLE tenant')");
    write(tx, 2);
  });
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(WithTables, "a timeout ends the wait for Troth's own tables", "[sessions]") {
  test::Sql other{db_a.url()};
  other("BEGIN; SELECT pg_advisory_xact_lock(500135195752)");
  auto& outbox = manager().add<Outbox>("out", host());
  Inbox inbox{host(), "in"};
  const Options brief{.timeout = 100ms};
  CHECK_THROWS_AS(manager().run(brief, [&](Scope& tx) { tx.on(outbox).send("topic", ""); }), TimedOut);
  CHECK_THROWS_AS(manager().run(brief, [&](Scope& tx) { return inbox.admit(tx, "id"); }), TimedOut);
  // Both are still at it.
  CHECK(eventually([&] { return db_a.waiting_for("advisory") == 2; }, 10s));
}

TEST_CASE_METHOD(WithTables, "the command reports messages that no relay will read", "[sessions]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  const std::string url = db_m ? db_m->url() : url_a;
  const auto configure = [&](const std::string& outbox) {
    config(std::string{"[resources.host]\ntype = '"} + (db_m ? "mariadb" : "postgres") + "'\nurl = '" + url +
           "'\n[resources." + outbox + "]\ntype = 'outbox'\nresource = 'host'\n");
  };
  auto& outbox = manager().add<Outbox>("old", host());
  manager().run([&](Scope& tx) { tx.on(outbox).send("topic", ""); });
  sql("UPDATE troth_outbox SET sent_at = sent_at - 10000");
  configure("new");
  CHECK(command({"outbox"}).status == 0);  // Its sender is still there.
  close();
  CHECK(eventually([&] { return command({"outbox"}).status == 1; }));
  CHECK_THAT(command({"doctor"}).out, Contains("test/old"));
  configure("old");
  CHECK(command({"outbox"}).status == 0);

  const std::string copy = db_m ? db_m->name + "_red" : "red";
  sql("CREATE SCHEMA " + copy + "; CREATE TABLE " + copy + ".troth_outbox AS SELECT * FROM troth_outbox");
  const test::Finished found = command({"outbox", "--json"});
  CHECK(found.status == 1);
  CHECK_THAT(found.out, Contains(copy));
  sql("DELETE FROM troth_outbox; DROP TABLE " + copy + ".troth_outbox");
}

TEST_CASE_METHOD(World, "a session is swept as soon as a table has code, and not before", "[sessions]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port());
  pool.pool = 1;
  db_a.sql(hidden_code);
  db_a.sql(
      "CREATE FUNCTION enter(int) RETURNS int IMMUTABLE LANGUAGE sql AS"
      " $$ SELECT length(set_config('app.tenant', 'red', false)) $$;"
      "CREATE TABLE plain (n int PRIMARY KEY DEFAULT 1); CREATE TABLE child (n int)");
  const auto use_table = [&] {
    relay.take_requests();
    manager().run([&](Scope& tx) {
      tx.on(a()).exec("INSERT INTO plain DEFAULT VALUES");
      tx.on(a()).exec("DELETE FROM plain");
    });
    return Contains("postgres").match(relay.take_requests());  // The sweep names the user.
  };
  CHECK(eventually([&] { return !use_table(); }, 10s));
  db_a.sql(GENERATE(as<std::string>{}, "CREATE TRIGGER audit AFTER INSERT ON plain EXECUTE FUNCTION audit()",
                    "ALTER TABLE plain ALTER n SET DEFAULT enter(1)",
                    "ALTER TABLE plain ADD CHECK (enter(n) > 0)", "CREATE INDEX ON plain (enter(n))",
                    "CREATE RULE r AS ON INSERT TO plain DO ALSO INSERT INTO audited VALUES (1)",
                    "CREATE TRIGGER audit AFTER DELETE ON child EXECUTE FUNCTION audit();"
                    "ALTER TABLE child ADD FOREIGN KEY (n) REFERENCES plain ON DELETE CASCADE"));
  for (int i = 0; i < 4; ++i) {
    use_table();
    CHECK_THAT(
        manager().run([&](Scope& tx) { return tx.on(a()).exec(state_of_session)[0][0].as<std::string>(); }),
        !Contains("red"));
  }
  close();
}
