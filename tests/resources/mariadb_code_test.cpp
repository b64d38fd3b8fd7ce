// Stored code and derived tables, by which MariaDB and MySQL may do other than a reply suggests.

#include "tests/support/with_mariadb.hpp"

#include <troth/inbox.hpp>
#include <troth/outbox.hpp>

#include <future>

using namespace troth;
using namespace std::chrono;
using test::WithMariaDb;

TEST_CASE_METHOD(WithMariaDb, "with no transaction, a later call commits no half of a procedure that failed",
                 "[mariadb]") {
  db_m.sql(
      "CREATE PROCEDURE pair(one int, other int) BEGIN START TRANSACTION; INSERT INTO items VALUES (one);"
      " INSERT INTO items VALUES (other); COMMIT; END");
  manager().run({.propagation = Propagation::never}, [&](Scope&) {
    CHECK_THROWS_AS(exec("CALL pair(1, 1)"), MariaDbError);
    exec("CALL pair(2, 3)");
    CHECK_THROWS_AS(exec("CALL pair(4, 4)"), MariaDbError);
    put(5);
  });
  CHECK(db_m.keys() == Keys{2, 3, 5});
}

TEST_CASE_METHOD(WithMariaDb, "a deadlock that a procedure's handler takes is still a retryable one",
                 "[mariadb]") {
  const std::string handler =
      GENERATE("DO 0", "INSERT INTO items VALUES (0)", "BEGIN ROLLBACK; RESIGNAL; END");
  db_m.sql("CREATE PROCEDURE calm() BEGIN DECLARE EXIT HANDLER FOR SQLEXCEPTION " + handler +
           "; INSERT INTO items VALUES (2); END");
  test::MariaSql other{db_m.server.port(), db_m.name};
  // The server picks the transaction that has written less.
  other("BEGIN; INSERT INTO items VALUES (2), (3), (4), (5), (6), (7), (8), (9)");
  std::future<Strings> closing;
  const auto deadlock = thrown<Deadlock>([&] {
    manager().run([&](Scope&) {
      put_both(1);
      closing =
          std::async(std::launch::async, [&] { return other("INSERT INTO items VALUES (1); ROLLBACK"); });
      exec("CALL calm()");
    });
  });
  closing.get();
  CHECK(deadlock.retryable());
  CHECK(both().empty());
}

TEST_CASE_METHOD(WithMariaDb, "a procedure that leaves a transaction open is not said to have had no effect",
                 "[mariadb]") {
  db_m.sql(
      "CREATE PROCEDURE careless(one int) BEGIN SET autocommit = 0; INSERT INTO items VALUES (one); COMMIT;"
      " INSERT INTO items VALUES (9); END");
  manager().run({.propagation = Propagation::never}, [&](Scope&) {
    CHECK_THAT(message_of<IllegalState>([&] { exec("CALL careless(1)"); }),
               Contains("committed before it stays"));
    CHECK_THROWS_AS(exec("CALL careless(1)"), MariaDbError);
    put(2);
  });
  CHECK(db_m.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(WithMariaDb, "a bound value passes through a derived table as a literal does", "[mariadb]") {
  db_m.sql(
      "CREATE TABLE bodies (k int, b mediumblob); INSERT INTO items VALUES (1), (2);"
      "CREATE TABLE owners (u binary(4)); INSERT INTO owners VALUES ('aaaa'), ('bbbb'), (NULL)");
  const auto stored_by = [&](Statement statement, bool defers) {
    statement.sql.insert(0, "INSERT INTO bodies ");
    return manager().run([&](Scope& tx) {
      tx.set_rollback_only();
      const MariaDb::Session session = tx.on(m());
      defers ? block_on(session.async_defer(statement, std::nullopt))
             : void(block_on(session.async_exec(statement)));
      std::multiset<std::string> rows;
      for (const SqlRow& row : exec("SELECT CONCAT_WS(' ', k, LENGTH(b), SHA2(b, 224)) FROM bodies"))
        rows.insert(row[0].as<std::string>());
      return rows;
    });
  };
  const auto bytes = [](const std::string& text) { return Parameter{std::as_bytes(std::span{text})}; };
  const std::string long_text(70'000, 'x');
  const std::string nearly_too_long(65'535, 'x');
  const std::vector<std::pair<Parameter, std::string>> values{
      {"spaces  ", "'spaces  '"},
      {long_text, "'" + long_text + "'"},
      {nearly_too_long, "'" + nearly_too_long + "'"},
      {bytes("\xff\xfe\x01z"), "x'fffe017a'"},
      {bytes(long_text + "\xff"), "CONCAT('" + long_text + "', x'ff')"}};

  bool defers = false;
  for (const std::string query : {"VALUES (1, ?)", "VALUES (1, NULLIF(?, ''))", "(SELECT 1, ?)",
                                  "SELECT * FROM (SELECT 1 AS duplicate, ? AS b) AS fresh",
                                  "WITH fresh AS (select /* ) */ concat('(', ?) AS b) SELECT 1, b FROM fresh",
                                  "SELECT * FROM (SELECT 1, '' AS b UNION SELECT 2, ?) AS fresh",
                                  "SELECT 1, TRIM(?) UNION ALL SELECT 2, ''",
                                  "SELECT k, CONCAT(k, ?) FROM items WHERE NOT EXISTS (SELECT 1 FROM bodies)",
                                  "SELECT DISTINCTROW 1, IF(k = 1, ?, 'other') FROM items",
                                  "SELECT count(*), COALESCE(u, ?) AS owner FROM owners GROUP BY owner",
                                  "SELECT * FROM (SELECT SUM(u = ?), '' FROM owners) AS sums"}) {
    for (const auto& [value, literal] : values) {
      CAPTURE(query, literal.substr(0, 12), literal.size());
      CHECK(stored_by(Statement{query, value}, defers = !defers) ==
            stored_by(Statement{std::string{query}.replace(query.find('?'), 1, literal)}, false));
    }
  }
}

TEST_CASE_METHOD(WithMariaDb, "bound bytes and long text compare as literals do, and strings stay as written",
                 "[mariadb]") {
  db_m.sql("CREATE TABLE names (n mediumtext COLLATE utf8mb4_unicode_ci); INSERT INTO names VALUES ('Ann')");
  const auto bytes = [](std::string_view text) { return Parameter{std::as_bytes(std::span{text})}; };
  manager().run([&](Scope&) {
    CHECK(exec("SELECT n FROM names GROUP BY n HAVING n = ?", bytes("ann")).size() == 1);
    CHECK(exec("SELECT n FROM names UNION SELECT ?", std::string(70'000, 'x')).size() == 2);
    CHECK(exec("SELECT 1 FROM names WHERE ? = ?", bytes("a\xff"), bytes("a\xfe")).empty());
    const auto quoted = [&](const std::string& sql) {
      const SqlResult result = exec(sql, bytes("\xff"));
      return result[0][0].as<std::string>() + result[0][1].as<std::string>();
    };
    CHECK(quoted(R"(SELECT DISTINCT '\'?', ?)") == "'?\xff");
    exec("SET sql_mode = NO_BACKSLASH_ESCAPES");
    CHECK(quoted(R"(SELECT DISTINCT '\', CONCAT(?, '?'))") == "\\\xff?");
  });
}

TEST_CASE_METHOD(WithMariaDb, "a value beside a column of another character set is kept or refused",
                 "[mariadb]") {
  db_m.sql(
      "CREATE TABLE texts (old mediumtext CHARSET latin1, narrow mediumtext CHARSET utf8mb3,"
      " young text CHARSET utf8mb4); INSERT INTO texts VALUES ('a', 'a', 'a');"
      "CREATE TABLE copies LIKE texts; CREATE TABLE blobs (b blob)");
  const auto is_refused = [&](const char* sql, const Parameter& value) {
    try {
      run({}, sql, value);
      return false;
    } catch (const MariaDbError&) {
      return true;
    }
  };
  if (!is_refused("INSERT INTO copies (old) SELECT CONCAT(old, ?) FROM texts",
                  "\xc3\xa9" + std::string(20'000, 'x')))
    CHECK(db_m.sql("SELECT HEX(LEFT(old, 3)) FROM copies") == Strings{"61E978"});
  const std::string odd = "b\xff";
  if (!is_refused("INSERT INTO blobs SELECT young FROM texts UNION SELECT ?", std::as_bytes(std::span{odd})))
    CHECK(db_m.sql("SELECT HEX(b) FROM blobs ORDER BY b") == Strings{"61", "62FF"});

  db_m.sql("DELETE FROM copies; DELETE FROM blobs");
  const std::string wide = "\xf0\x9f\x98\x80";
  if (!is_refused("INSERT INTO copies (young) SELECT COALESCE(?, narrow) FROM texts",
                  wide + std::string(20'000, 'x')))
    CHECK(db_m.sql("SELECT HEX(LEFT(young, 2)) FROM copies") == Strings{"F09F988078"});
  if (!is_refused("INSERT INTO blobs SELECT narrow FROM texts UNION SELECT ?",
                  std::as_bytes(std::span{wide})))
    CHECK(db_m.sql("SELECT HEX(b) FROM blobs ORDER BY b") == Strings{"61", "F09F9880"});
}

TEST_CASE_METHOD(WithMariaDb, "a value in a VALUES list arrives whole, or is refused", "[mariadb]") {
  const auto listed = [&](const std::string& cell) {
    const std::string row = test::either("", "ROW");
    return run({},
               "WITH list (b) AS (VALUES " + row + "('0'), " + row + "(" + cell +
                   ")) SELECT max(b) FROM list",
               "whole")[0][0]
        .as<std::string>();
  };
  for (const char* const cell : {"?", "CAST(? AS CHAR)"}) {
    if (test::is_mysql()) {
      CHECK(listed(cell) == "whole");
    } else {
      CHECK_THAT(message_of<IllegalState>([&] { listed(cell); }), Contains("VALUES list"));
    }
  }
  CHECK(listed("CAST(? AS CHAR(9))") == "whole");
  for (int key = 0; key < 2; ++key)
    run({}, "INSERT INTO items (k) VALUES (?) ON DUPLICATE KEY UPDATE k = (VALUES(k) + ?)", 1, 6);
  CHECK(db_m.keys() == Keys{7});
}

TEST_CASE_METHOD(WithMariaDb, "a cached statement does not give a date the time of an earlier value",
                 "[mariadb]") {
  pool.pool = 1;
  const auto day_after = [&](const Parameter& value) {
    return run({}, "SELECT CONCAT(DATE_ADD(?, INTERVAL 1 DAY))", value)[0][0].as<std::string>();
  };
  using Pair = std::pair<Parameter, Parameter>;
  for (const auto& [date, time] :
       {Pair{2030y / 1 / 1, local_days{2030y / 1 / 1} + 12h}, Pair{"20300101", "20300101120000"}}) {
    const std::string first = day_after(date);
    day_after(time);
    CHECK(day_after(date) == first);
  }
}

TEST_CASE_METHOD(WithMariaDb, "a send neither stops the session's clock nor goes by it", "[mariadb]") {
  auto& outbox = manager().add<Outbox>("out", m());
  const auto now = [&] { return exec("SELECT NOW(6)")[0][0].as<std::string>(); };
  manager().run([&](Scope& tx) {
    exec("SET @so_that_it_has_changed = 1");
    tx.on(outbox).send("topic", "");
    const std::string then = now();
    CHECK(eventually([&] { return now() != then; }, 5s));
    exec("SET timestamp = 1000");
    tx.on(outbox).send("topic", "");
    CHECK(exec("SELECT UNIX_TIMESTAMP()")[0][0].as<int>() == 1000);
  });
  CHECK(outbox.backlog().longest_wait < 2h);
}

TEST_CASE_METHOD(WithMariaDb, "an inbox prunes ids that are not text", "[mariadb]") {
  Inbox inbox{m(), "in", {.keep = 1ms}};
  manager().run([&](Scope& tx) {
    for (const char* const id : {"\xf0\xf1\xf2", "plain"}) CHECK(inbox.admit(tx, id));
  });
  CHECK(eventually([&] {
    inbox.prune();
    return db_m.sql.count("troth_marks") == 0;
  }));
}
