// The statement cache changes no result, and a long batch costs no more than its statements.

#include "resources/postgres/sql_text.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/relay.hpp"

#include <future>
#include <random>
#include <regex>

using namespace troth;
using test::World;

namespace {

struct Step {
  std::string sql;
  std::vector<Parameter> values{};
  bool is_deferred = false;
  bool is_nested = false;
};

struct Turn {
  std::string outside;  ///< What another session does first.
  std::vector<Step> steps;
  bool commits = true;
};

/// `@` stands for a second schema or database, and `?` for a placeholder.
struct Repertoire {
  std::string set_up;
  Strings changes;
  Strings settings;
  Strings statements;
};

Repertoire for_postgres() {
  Repertoire all{
      "CREATE SCHEMA @; CREATE TABLE t (n serial, v text); CREATE TABLE @.t (n serial, v timestamptz);"
      "CREATE TABLE u (v int); CREATE VIEW w AS TABLE u; CREATE TABLE line (v text);"
      "CREATE FUNCTION go(text) RETURNS text LANGUAGE sql AS 'SELECT set_config(''search_path'', $1, false)'",
      {"ALTER TABLE t ADD more int DEFAULT 7", "ALTER TABLE t DROP more", "ALTER TABLE t RENAME v TO x",
       "ALTER TABLE t RENAME x TO v", "CREATE SCHEMA postgres", "DROP SCHEMA postgres CASCADE",
       "CREATE TABLE postgres.t (n serial, v text)", "DROP TABLE postgres.t", "ANALYZE t",
       "DROP TABLE u CASCADE; CREATE TABLE u (v text); CREATE VIEW w AS TABLE u",
       "DROP TABLE u CASCADE; CREATE TABLE u (v numeric); CREATE VIEW w AS TABLE u"},
      {"SET LOCAL TIME ZONE 'Asia/Tokyo'", "SET TIME ZONE 'America/Lima'",
       "SET LOCAL search_path = @, public", "SELECT public.go('@, public')",
       "SET LOCAL DateStyle = 'ISO, DMY'", "SET LOCAL transform_null_equals = on",
       "SET LOCAL ROLE pg_monitor", "CREATE TEMP TABLE t (n serial, v int)", "ALTER TABLE u ADD y int"},
      {"INSERT INTO t (v) VALUES ('01/02/2030 09:00')", "SELECT count(*) FROM t WHERE v = NULL",
       "INSERT INTO w VALUES (?)", "INSERT INTO line VALUES (?)", "INSERT INTO t (v) VALUES (?) RETURNING *",
       "SELECT count(*) FROM u, t WHERE u.v = ?", "SELECT ?::timestamptz"}};
  for (const std::string type :
       {"text", "int", "bigint", "numeric", "timestamp", "timestamptz", "varchar(3)"})
    all.changes.push_back("ALTER TABLE t ALTER v TYPE " + type + " USING NULL");
  return all;
}

Repertoire for_mariadb() {
  Repertoire all{
      "CREATE DATABASE @; CREATE TABLE t (n serial, v text); CREATE TABLE @.t (n serial, v timestamp NULL);"
      "CREATE TABLE u (v int); CREATE VIEW w AS SELECT v FROM u; CREATE TABLE @.u (v text);"
      "CREATE FUNCTION go() RETURNS int NO SQL BEGIN SET time_zone = '+03:00', div_precision_increment = 1;"
      " RETURN 1; END",
      {"ALTER TABLE t ADD more int DEFAULT 7", "ALTER TABLE t DROP more",
       "ALTER TABLE t RENAME COLUMN v TO x", "ALTER TABLE t RENAME COLUMN x TO v",
       "DROP TABLE u; CREATE TABLE u (v text)", "DROP TABLE u; CREATE TABLE u (v decimal(20, 1))",
       "CREATE OR REPLACE VIEW w AS SELECT v FROM t"},
      {"USE @", "/*M! SET STATEMENT sql_mode = '' FOR */ USE @", "SET time_zone = '+09:00'", "SELECT go()",
       "SET sql_mode = 'ANSI'", "SET sql_mode = ''", "SET collation_connection = utf8mb4_bin",
       "CREATE TEMPORARY TABLE t (n serial, v int)"},
      {"INSERT INTO t (v) VALUES ('2030-01-02 09:00')", "SELECT 'a' || 'b', 'a' = 'A', 1 / 3",
       "SELECT \"v\" FROM u ORDER BY 1", "INSERT INTO w VALUES (?)",
       "SELECT FROM_UNIXTIME(86400), LAST_INSERT_ID()", "SELECT ?", "SELECT n, v FROM t ORDER BY n",
       "SELECT v FROM w ORDER BY 1"}};
  for (const std::string type :
       {"text", "int", "bigint", "float", "decimal(20, 1)", "datetime", "varchar(3)", "bit(8)"})
    all.changes.push_back("UPDATE t SET v = NULL; ALTER TABLE t MODIFY v " + type);
  return all;
}

std::vector<Turn> draw(unsigned seed, Repertoire from) {
  std::mt19937 random{seed};
  const auto one_in = [&](unsigned count) { return random() % count == 0; };
  const auto any_of = [&](const auto& choices) { return choices[random() % choices.size()]; };
  const std::vector<Parameter> values{"007",        "1.5",  49, 3'000'000'000, "2030-01-01 09:00+05",
                                      "2030-01-01", nullptr};
  from.statements.insert(
      from.statements.end(),
      {"INSERT INTO t (v) VALUES (?)", "INSERT INTO t (v) VALUES (?)", "INSERT INTO u VALUES (?)",
       "SELECT * FROM t ORDER BY n", "SELECT n FROM t WHERE v = ? ORDER BY n",
       "UPDATE t SET v = ? WHERE n % 3 = 0", "DELETE FROM t WHERE n % 2 = 0"});
  std::vector<Turn> turns(300);
  for (Turn& turn : turns) {
    if (one_in(5)) turn.outside = any_of(from.changes);
    turn.commits = !one_in(6);
    for (auto left = 1 + random() % 4; left > 0; --left) {
      Step step{any_of(one_in(7) ? from.settings : from.statements), {}, one_in(3), one_in(3)};
      for (auto times = one_in(4) ? 3 : 1; times > 0; --times) {
        if (step.sql.find('?') != std::string::npos) step.values = {any_of(values)};
        turn.steps.push_back(step);
      }
    }
  }
  return turns;
}

/// Plays turns on a database of its own, and notes all that a user could see.
struct Player : test::EitherDatabase {
  Player(Dialect dialect, std::size_t cache) {
    choose(dialect);
    pool = {.pool = 1, .statement_cache = cache};
  }
  ~Player() {
    close();
    if (!db_m) sql("DROP SCHEMA IF EXISTS other, postgres CASCADE");
  }

  [[nodiscard]] std::string filled_in(const std::string& text) const {
    const std::string placed =
        std::regex_replace(text, std::regex{"@"}, db_m ? db_m->name + "_other" : "other");
    return db_m ? placed : std::regex_replace(placed, std::regex{"\\?"}, "$$1");
  }

  std::string attempt(const std::function<std::string()>& work) {
    try {
      return work();
    } catch (const OutcomeError& error) {
      return "rolled back " + error.cause().code;
    } catch (const std::exception&) {
      return "error " + host().diagnose(std::current_exception()).value_or(Cause{}).code;
    }
  }

  std::string take(Scope& tx, const Step& step) {
    Statement statement{filled_in(step.sql)};
    statement.parameters = step.values;
    if (step.is_deferred) {
      block_on(tx.on(host()).async_defer(std::move(statement)));
      return "";
    }
    const SqlResult result = tx.on(host()).exec(std::move(statement));
    std::string text = std::to_string(result.affected_rows());
    for (const SqlRow& row : result) {
      for (std::size_t i = 0; i < row.size(); ++i)
        text += " " + row[i].as<std::optional<std::string>>().value_or("NULL");
    }
    return text;
  }

  std::string play(const Turn& turn) {
    std::string seen;
    if (!turn.outside.empty()) seen += attempt([&] { return sql(filled_in(turn.outside)), turn.outside; });
    const std::string end = attempt([&] {
      Scope tx = manager().begin();
      for (const Step& step : turn.steps) {
        const Options mode{.propagation = step.is_nested ? Propagation::nested : Propagation::required};
        const std::string answer =
            attempt([&] { return manager().run(mode, [&](Scope& inner) { return take(inner, step); }); });
        seen += "\n" + step.sql + (step.values.empty() ? "" : " " + step.values[0].data()) + ": " + answer;
      }
      turn.commits ? tx.commit() : tx.rollback();
      return "ended";
    });
    // On MariaDB, a cached statement behind a deferred one that failed still runs, and draws a number.
    if (db_m && (end != "ended" || seen.find("error") != std::string::npos) &&
        std::ranges::any_of(turn.steps, &Step::is_deferred))
      sql(filled_in("ALTER TABLE t AUTO_INCREMENT = 1; ALTER TABLE @.t AUTO_INCREMENT = 1"));
    return seen + "\n" + end;
  }
};

}  // namespace

TEST_CASE("random statements, settings and schema changes end the same with the cache as without",
          "[cache]") {
  const Dialect dialect = GENERATE(Dialect::postgres, Dialect::mariadb);
  const unsigned seed = Catch::rngSeed() * 2 + GENERATE(1U, 2U);
  CAPTURE(seed);
  const Repertoire repertoire = dialect == Dialect::postgres ? for_postgres() : for_mariadb();
  Player with{dialect, seed % 2 == 0 ? 256U : 20U};
  Player without{dialect, 0};
  for (Player* player : {&with, &without}) player->sql(player->filled_in(repertoire.set_up));
  std::size_t ended = 0;
  for (const Turn& turn : draw(seed, repertoire)) {
    const std::string seen = without.play(turn);
    REQUIRE(with.play(turn) == seen);
    ended += seen.find("error") == std::string::npos ? 1U : 0U;
  }
  CHECK(ended > 30);
}

TEST_CASE("only a statement whose tables are certain counts as plain", "[cache]") {
  const auto tables = [](const char* sql) {
    Strings names;
    for (const postgres::Table& table :
         postgres::read_sql(sql).tables.value_or(std::vector<postgres::Table>{{"not plain", ""}}))
      names.push_back(table.name);
    return names;
  };
  CHECK(tables("update a set x = $1::int /* why */ from s.b, \"C\" c where x is distinct from y;") ==
        Strings{"a", "s.b", "\"C\""});
  CHECK(tables("SELECT count(*), x FROM a JOIN b USING (i, j), (SELECT 1, 2 FROM c) q, d ORDER BY 1, 2") ==
        Strings{"a", "b", "c", "d"});
  CHECK(tables("INSERT INTO a (x, y) SELECT x, y FROM b ON CONFLICT (x, y) DO UPDATE SET x = 1, y = 2") ==
        Strings{"a", "b"});
  CHECK(tables("DELETE FROM a USING b, c WHERE x = ANY ($1) RETURNING x, y") == Strings{"a", "b", "c"});
  for (const char* sql :
       {"SELECT 'now'", "SELECT $$x$$", "SELECT f($1)", "SELECT s.count($1)", "SELECT $1::mood",
        "SELECT * FROM f()", "SELECT * FROM (a JOIN b ON true)", "WITH a AS (SELECT) TABLE a",
        "SELECT * INTO b FROM a", "SELECT 1; SELECT 2", "SELECT x = NULL FROM a", "SELECT )",
        "UPDATE ONLY a SET x = 1", "SELECT CAST($1 AS mood)", "SET x = 1", "UPDATE a SET x = 1, r.z = $1",
        "INSERT INTO a (r.z) VALUES ($1)", "SELECT (r).z FROM a", "SELECT * FROM"})
    CHECK(tables(sql) == Strings{"not plain"});
}

TEST_CASE_METHOD(World,
                 "a cached statement that waits behind a change of its column's type takes the new one",
                 "[cache]") {
  pool.pool = 1;
  db_a.sql("CREATE TABLE notes (n serial, v int)");
  const auto note = [&] {
    manager().run([&](Scope& tx) { tx.on(a()).exec("INSERT INTO notes (v) VALUES ($1)", "007"); });
  };
  for (int i = 0; i < 2; ++i) note();
  test::Sql migration{db_a.url()};
  migration("BEGIN; ALTER TABLE notes ALTER v TYPE text");
  auto writer = std::async(std::launch::async, note);
  CHECK(eventually([&] { return db_a.waiting_for("Lock") == 1; }));
  migration("COMMIT");
  writer.get();
  CHECK(db_a.sql("SELECT n || ' ' || v FROM notes ORDER BY n") == Strings{"1 7", "2 7", "3 007"});
}

TEST_CASE_METHOD(World, "a literal time is read anew by each transaction, and plain statements stay cached",
                 "[cache]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port());
  pool.pool = 1;
  db_a.sql("CREATE TABLE moments (at timestamptz)");
  for (int key = 0; key < 3; ++key) {
    relay.take_requests();
    manager().run([&](Scope& tx) {
      insert(tx, a(), key);
      tx.on(a()).exec("INSERT INTO moments VALUES ('now')");
      for (int i = 1; i <= 20; ++i) insert(tx, a(), 100 * i + key);
    });
  }
  CHECK(db_a.sql("SELECT count(DISTINCT at) FROM moments") == Strings{"3"});
  const std::string sent = relay.take_requests();
  const std::regex text{"INSERT INTO keys"};
  CHECK(std::distance(std::sregex_iterator{sent.begin(), sent.end(), text}, {}) == 2);
  close();
}

TEST_CASE_METHOD(World, "a long batch of deferred statements commits whole, and a timeout stops it",
                 "[cache]") {
  constexpr int count = 5000;
  const auto defer_all = [&](Scope& tx) {
    for (int key = 0; key < count; ++key) {
      manager().run({.propagation = Propagation::nested}, [&](Scope& inner) {
        inner.on(a()).defer(Rows{1}, "INSERT INTO keys VALUES ($1)", key);
        if (key % 2 == 1) inner.set_rollback_only();
      });
    }
    insert(tx, b(), 1);
  };
  manager().run(defer_all);
  CHECK(db_a.sql.count("keys") == count / 2);

  CHECK_THROWS_AS(manager().run({.timeout = 1s},
                                [&](Scope& tx) {
                                  for (int i = 0; i < count; ++i)
                                    tx.on(a()).defer("SELECT pg_sleep(1), $1", std::string(4000, 'x'));
                                }),
                  TimedOut);
  CHECK(eventually([&] { return db_a.waiting_for("PgSleep") == 0; }));
}

TEST_CASE_METHOD(World, "deferred statements that keep answering may outlast reply_timeout", "[cache]") {
  pool.reply_timeout = 2s;
  manager().run([&](Scope& tx) {
    write(tx, 1);
    for (int i = 0; i < 50; ++i) tx.on(a()).defer("SELECT pg_sleep(0.05)");
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "the check of a cached statement waits as the statement would, and no longer",
                 "[cache]") {
  url_a += "?options=-clock_timeout%3D2s";
  pool.pool = 1;
  for (const int key : {0, 1}) commit(key);
  test::Sql migration{db_a.url()};
  migration("BEGIN; CREATE INDEX ON keys (key)");
  auto writer = std::async(std::launch::async, [&] { commit(2); });
  CHECK(eventually([&] { return db_a.waiting_for("Lock") == 1; }));
  CHECK(db_a.sql.count("pg_locks WHERE relation = 'keys'::regclass AND mode = 'AccessShareLock'"
                       " AND pid IN (SELECT pid FROM pg_locks WHERE NOT granted)") == 0);
  const std::string since =
      db_a.sql("SELECT xact_start FROM pg_stat_activity WHERE wait_event_type = 'Lock'").at(0);
  CHECK(eventually([&] {
    CHECK(db_a.sql.count("pg_stat_activity WHERE wait_event_type = 'Lock' AND xact_start > '" + since +
                         "'") == 0);
    return writer.wait_for(100ms) == std::future_status::ready;
  }));
  CHECK(thrown<pqxx::sql_error>([&] { writer.get(); }).sqlstate() == "55P03");
}

TEST_CASE_METHOD(test::EitherDatabase, "the caches of all connections leave room under MariaDB's limit",
                 "[cache]") {
  choose(Dialect::mariadb);
  sql("SET GLOBAL max_prepared_stmt_count = 1000");
  const std::function<void(int)> fill = [&](int connections) {
    manager().run({.propagation = Propagation::requires_new}, [&](Scope& tx) {
      for (int i = 0; i < 250; ++i) tx.on(host()).exec("DO " + std::to_string(i));
      if (connections > 1) fill(connections - 1);
    });
  };
  CHECK_NOTHROW(fill(5));
  sql("SET GLOBAL max_prepared_stmt_count = DEFAULT");
}

TEST_CASE_METHOD(World, "the cache takes no lock on what a view leaves alone", "[cache]") {
  url_a += "?options=-clock_timeout%3D2s";
  pool.pool = 1;
  db_a.sql(
      "CREATE TABLE allowed (n int); CREATE VIEW some_keys AS SELECT key FROM keys WHERE key IN (TABLE "
      "allowed)");
  test::Sql migration{db_a.url()};
  migration("BEGIN; CREATE INDEX ON allowed (n)");
  for (int i = 0; i < 3; ++i)
    CHECK_NOTHROW(manager().run([&](Scope& tx) { tx.on(a()).exec("DELETE FROM some_keys"); }));
}
