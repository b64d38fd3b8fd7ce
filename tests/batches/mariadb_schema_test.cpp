// What a MariaDB or MySQL schema can do to members that share a transaction.

#include "tests/batches/crowd.hpp"
#include "tests/support/relay.hpp"

using namespace troth;
using test::Call;
using test::Crowd;
using test::key;

namespace {

Call item(int id) { return {"host", "INSERT INTO items VALUES (?)", {id}}; }

}  // namespace

TEST_CASE_METHOD(Crowd, "what a MariaDB trigger sets before it fails reaches no other member",
                 "[batches][B5]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE notes (id int, seen int);"
      "CREATE TRIGGER note BEFORE INSERT ON notes FOR EACH ROW BEGIN SET NEW.seen = @latest;"
      " IF NEW.id = 2 THEN SET @latest = 2; SIGNAL SQLSTATE '45000'; END IF; END");
  const auto note = [](int id) {
    return std::vector<Call>{{"host", "INSERT INTO notes (id) VALUES (?)", {id}}};
  };
  CHECK(as_one_batch({note(1), note(2), note(3), note(4)}) ==
        Strings{"committed", "host: 45000", "committed", "committed"});
  CHECK(count("notes WHERE seen IS NULL") == 3);
}

TEST_CASE_METHOD(Crowd, "a send does not change its member's LAST_INSERT_ID()", "[batches]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE orders (id int AUTO_INCREMENT PRIMARY KEY) AUTO_INCREMENT = 500; CREATE TABLE parts "
      "(owner int);"
      "CREATE TRIGGER own BEFORE INSERT ON parts FOR EACH ROW SET NEW.owner = LAST_INSERT_ID()");
  manager().add<Outbox>("out", host());
  resources.emplace_back("out");
  const std::vector<Call> order{
      {"host", "INSERT INTO orders VALUES ()"}, {"out", "ordered"}, {"host", "INSERT INTO parts VALUES ()"}};
  CHECK(as_one_batch({order, order}) == Strings(2, "committed"));
  CHECK(sql("SELECT owner FROM parts ORDER BY owner") == sql("SELECT id FROM orders ORDER BY id"));
  CHECK(batches->committed_sizes() == Keys{2});
}

TEST_CASE_METHOD(Crowd, "a statement that Troth refuses fails only its member", "[batches][B1]") {
  choose(Dialect::mariadb);
  const Strings told = as_one_batch(
      {{item(1)},
       {item(2)},
       {{"host", "DELETE FROM items WHERE k = 0", {}, Rows{1}}, {"host", "DELETE FROM items WHERE k = ?"}}});
  CHECK(told == Strings{"committed", "committed", "host: rows"});
}

TEST_CASE_METHOD(Crowd, "a full-text search finds the rows of earlier members", "[batches]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE texts (words text, FULLTEXT (words))");
  sql("CREATE VIEW found AS SELECT 1 AS k FROM texts WHERE MATCH (words) AGAINST ('banana')");
  CHECK(as_one_batch({{{"host", "INSERT INTO texts VALUES ('banana')"}},
                      {{"host", "INSERT INTO items SELECT k FROM found", {}, Rows{1}}}}) ==
        Strings(2, "committed"));
  close_gate();
  const test::Caller& search = arrive({{"host", "DELETE FROM texts WHERE MATCH (words) AGAINST ('none')"}});
  CHECK(runs_until([&] { return search.outcome() == "committed"; }));
}

TEST_CASE_METHOD(Crowd, "a full-text index counts though the user has no right to its table", "[batches]") {
  choose(Dialect::mariadb);
  const std::string url = db_m->add_plain_user(db_m->server.port());
  const std::string user = "plain_" + db_m->name;
  sql("CREATE TABLE texts (words text, FULLTEXT (words)); REVOKE ALL ON " + db_m->name + ".* FROM " + user +
      "; GRANT INSERT ON items TO " + user + "; GRANT PROCESS ON *.* TO " + user +
      "; CREATE TRIGGER once BEFORE INSERT ON items FOR EACH ROW BEGIN"
      " IF EXISTS (SELECT 1 FROM texts WHERE MATCH (words) AGAINST ('banana')) THEN SIGNAL SQLSTATE '45000';"
      " END IF; INSERT INTO texts VALUES ('banana'); END");
  manager().add<MariaDb>("host", url);
  CHECK(as_one_batch({{item(1)}, {item(2)}}) == Strings{"committed", "host: 45000"});
}

TEST_CASE_METHOD(Crowd, "a full-text index that DDL hides is not taken for absent",
                 "[batches][only_mariadb]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE texts (words text, FULLTEXT (words))");
  const test::HiddenTable hidden{*db_m, "texts"};
  CHECK(as_one_batch({{item(1)}, {item(2)}}) == Strings(2, "committed"));
  CHECK(batches->committed_sizes().empty());
}

TEST_CASE_METHOD(Crowd, "a broken view does not keep members from their batch", "[batches]") {
  choose(Dialect::mariadb);
  sql("CREATE TABLE gone (k int); CREATE VIEW broken AS SELECT k FROM gone; DROP TABLE gone");
  CHECK(as_one_batch({{item(1)}, {item(2)}}) == Strings(2, "committed"));
  CHECK(batches->committed_sizes() == Keys{2});
}

TEST_CASE_METHOD(Crowd, "a write that cannot be undone is made once, and fails only its member",
                 "[batches]") {
  choose(Dialect::mariadb);
  const test::MariaDatabase elsewhere;
  const std::string table = GENERATE(true, false) ? "lasting" : elsewhere.name + ".lasting";
  sql("CREATE TABLE " + table + " (id int, hits int) ENGINE = MyISAM; INSERT INTO " + table +
      " VALUES (1, 0)");
  const auto hit = [&](int id) {
    return Call{"host", "UPDATE " + table + " SET hits = hits + 1 WHERE id = ?", {id}};
  };
  SECTION("among others") {
    const Strings told =
        as_one_batch({{hit(0)}, {item(1)}, {hit(1), item(2)}, {item(3)}, {hit(1)}, {item(4)}});
    CHECK(Strings{told.begin() + 1, told.end()} ==
          Strings{"committed", "illegal", "committed", "illegal", "committed"});
    CHECK(sql("SELECT hits FROM " + table) == Strings{"2"});
    CHECK(sql("SELECT k FROM items ORDER BY k") == Strings{"1", "3", "4"});
  }
  SECTION("opened and not changed, before another's statement that is cut short") {
    options.batch_patience = 1s;
    const Call slow{"host", "INSERT INTO items SELECT SLEEP(1.5) + 9"};
    CHECK(as_one_batch({{hit(0)}, {slow}}).back() == "committed");
  }
  SECTION("before a statement that is cut short") {
    options.batch_patience = 1s;
    const Call slow{"host", "INSERT INTO items SELECT SLEEP(1.5) + 9"};
    CHECK(as_one_batch({{hit(1), slow}, {item(1)}}) == Strings{"illegal", "committed"});
    CHECK(sql("SELECT hits FROM " + table) == Strings{"1"});
  }
  SECTION("before a look at it that is lost") {
    test::Relay relay{db_m->server.port()};
    manager().add<MariaDb>("host", db_m->url_through(relay.port()));
    relay.at("SAVEPOINT troth_check", test::Relay::Fault::cut);
    CHECK(as_one_batch({{hit(1)}, {item(1)}}) == Strings{"illegal", "committed"});
    CHECK(sql("SELECT hits FROM " + table) == Strings{"1"});
    close();
  }
  sql("DROP TABLE " + table);
}

// By default, MySQL 9 refuses a statement that opens both kinds of table.
TEST_CASE_METHOD(Crowd, "a failed statement's lasting write is found before the next is cut short",
                 "[batches][only_mariadb]") {
  choose(Dialect::mariadb);
  options.batch_patience = 1s;
  const test::MariaDatabase elsewhere;
  const std::string table = elsewhere.name + ".lasting";
  sql("CREATE TABLE " + table + " (hits int) ENGINE = MyISAM; INSERT INTO " + table +
      " VALUES (0); INSERT INTO items VALUES (5); CREATE TABLE slow (k int);"
      "CREATE TRIGGER hit BEFORE INSERT ON items FOR EACH ROW UPDATE " +
      table + " SET hits = hits + 1");
  // Only a statement that is already prepared is sent before the reply to the last.
  const auto sleep = [](int ms) { return Call{"host", "INSERT INTO slow SELECT SLEEP(? / 1000)", {ms}}; };
  CHECK(as_one_batch({{sleep(0), item(5), sleep(1500)}, {key(1)}}) == Strings{"illegal", "committed"});
  CHECK(sql("SELECT hits FROM " + table) == Strings{"1"});
  sql("DROP TABLE " + table);
}

TEST_CASE_METHOD(Crowd, "a member that opens a lasting table and leaves it alone is not blamed",
                 "[batches][only_mariadb]") {
  choose(Dialect::mariadb);
  const test::MariaDatabase elsewhere;
  const std::string lasting = elsewhere.name + ".lasting";
  sql("CREATE TABLE " + lasting + " (id int) ENGINE = MyISAM; CREATE TABLE notes (id int);" +
      "CREATE TRIGGER rare BEFORE INSERT ON items FOR EACH ROW IF NEW.k = 0 THEN INSERT INTO " + lasting +
      " VALUES (0); END IF");
  SECTION("after another's read that rules out savepoints") {
    const std::string rates = elsewhere.name + ".rates";
    sql("CREATE TABLE " + rates + " (id int) ENGINE = Aria");
    CHECK(as_one_batch({{{"host", "INSERT INTO notes SELECT count(*) FROM " + rates}}, {item(1)}}) ==
          Strings(2, "committed"));
    sql("DROP TABLE " + rates);
  }
  SECTION("when another times out during the look at it") {
    test::Relay relay{db_m->server.port()};
    manager().add<MariaDb>("host", db_m->url_through(relay.port()));
    close_gate();
    arrive({item(1)});
    const test::Caller& hasty = arrive({{"host", "INSERT INTO notes VALUES (1)"}}, 2s);
    const Deadline late = after(2500ms);
    relay.at("SAVEPOINT troth_check", test::Relay::Fault::hold_replies);
    open_gate();
    runs_until([&] { return hasty.has_ended || Deadline::clock::now() > late; });
    relay.hold_replies(false);
    CHECK(final_outcomes() == Strings{"committed", "timed out"});
    close();
  }
  CHECK(db_m->keys() == Keys{1});
  sql("DROP TABLE " + lasting);
}

TEST_CASE_METHOD(Crowd, "the work of a member that fails sets off no lasting write of a later one",
                 "[batches][B1][only_mariadb]") {
  choose(Dialect::mariadb);
  const test::MariaDatabase elsewhere;
  const std::string alerts = elsewhere.name + ".alerts";
  sql("CREATE TABLE " + alerts + " (id int) ENGINE = MyISAM; CREATE TABLE notes (id int);" +
      "CREATE TRIGGER alert BEFORE INSERT ON items FOR EACH ROW IF EXISTS (SELECT 1 FROM notes) THEN"
      " INSERT INTO " +
      alerts + " VALUES (0); END IF");
  const std::string failing = GENERATE("host", "b");
  // A failure on another resource shows too late, so there the statement must be known from before.
  if (failing == "b") {
    Database& database = host();
    manager().run([&](Scope& tx) { tx.on(database).exec("INSERT INTO items VALUES (0)"); });
  }
  const Call no_row{
      failing, failing == "b" ? "DELETE FROM keys" : "DELETE FROM notes WHERE id = 0", {}, Rows{1}};
  CHECK(as_one_batch({{{"host", "INSERT INTO notes VALUES (1)"}, no_row}, {item(1)}}) ==
        Strings{failing + ": rows", "committed"});
  CHECK(count(alerts) == 0);
  sql("DROP TABLE " + alerts);
}
