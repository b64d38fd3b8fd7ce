#include "resources/mariadb/url.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/with_mariadb.hpp"

#include <troth/testing.hpp>

#include <barrier>
#include <future>

using namespace troth;
using test::either;
using test::WithMariaDb;
using Fault = test::Relay::Fault;

TEST_CASE_METHOD(WithMariaDb, "the MariaDB adapter keeps the resource contract", "[mariadb][kit]") {
  const Strings breaches = testing::check_resource({
      .add = [&](Manager& kit, const std::string& name) { kit.add<MariaDb>(name, url_m); },
      .write =
          [](Manager& kit, const std::string& name, int key) {
            kit.current().on(kit.get<MariaDb>(name)).exec("INSERT INTO items VALUES (?)", key);
          },
      .read = [&](Manager&, const std::string&) { return db_m.keys(); },
  });
  CAPTURE(breaches);
  CHECK(breaches.empty());
}

TEST_CASE_METHOD(WithMariaDb, "values go to MariaDB and come back whole", "[mariadb]") {
  db_m.sql(
      "CREATE TABLE things (id int AUTO_INCREMENT PRIMARY KEY, t text, b longblob, n bigint, u bigint "
      "unsigned, r double, f bool, z int)");
  const std::string text = std::string{"'); DROP TABLE items; -- \\ 🦆 ?"} + '\0' + std::string(600, 'x');
  std::vector<std::byte> bytes(3'000'000);
  for (std::size_t i = 0; i < bytes.size(); ++i) bytes[i] = static_cast<std::byte>(i);
  const SqlResult inserted = run({}, "INSERT INTO things VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", text, bytes,
                                 INT64_MIN, UINT64_MAX, 0.1 + 0.2, true, nullptr);
  CHECK(inserted.affected_rows() == 1);
  CHECK(inserted.last_insert_id() == 1);

  const SqlRow row = run({}, "SELECT * FROM things")[0];
  CHECK(row["t"].as<std::string>() == text);
  CHECK((row["b"].as<std::vector<std::byte>>() == bytes));
  CHECK(row["n"].as<long>() == INT64_MIN);
  CHECK(row["u"].as<std::uint64_t>() == UINT64_MAX);
  CHECK(row["r"].as<double>() == 0.1 + 0.2);
  CHECK(row["f"].as<bool>());
  CHECK(!row["z"].as<std::optional<int>>());
  CHECK_THROWS_AS(row["z"].as<int>(), IllegalState);
  CHECK_THROWS_AS(row["n"].as<int>(), IllegalState);
  CHECK(run({}, "SELECT CHAR_LENGTH(?)", "🦆")[0][0].as<int>() == 1);
  CHECK(run({}, "SELECT ? - 2", 1)[0][0].as<int>() == -1);
  CHECK_THROWS_AS(run({}, "SELECT ?, ?", 1), IllegalState);
  CHECK_THROWS_AS(run({}, "SELECT 1; SELECT 2"), MariaDbError);

  for (const char* change : {"DO 0", "ALTER TABLE things ADD more int, MODIFY n text"}) {
    db_m.sql(change);
    CHECK(run({}, "SELECT n FROM things")[0][0].as<long>() == INT64_MIN);
    CHECK(run({}, "SELECT * FROM things")[0].size() == (change[0] == 'D' ? 8 : 9));
  }
  db_m.sql("CREATE PROCEDURE two() BEGIN SELECT 1; SELECT 2, 3; INSERT INTO items VALUES (7); END");
  CHECK(run({}, "CALL two()")[0][0].as<int>() == 1);
  CHECK(db_m.keys() == Keys{7});
}

TEST_CASE_METHOD(WithMariaDb, "only a MariaDB branch that wrote beside another is prepared",
                 "[mariadb][P6]") {
  db_m.sql(
      "CREATE FUNCTION put(x int) RETURNS int DETERMINISTIC BEGIN INSERT INTO items VALUES (x); RETURN "
      "x; END; CREATE VIEW putting AS SELECT put(5) AS k");
  run({}, "INSERT INTO items VALUES (1)");
  const int alone_takes = db_m.has_binary_log() ? 1 : 0;
  manager().run([&](Scope& tx) {
    exec("SELECT * FROM items");
    insert(tx, a(), 1);
  });
  CHECK(journal().decisions_recorded == alone_takes);
  int key = 1;
  for (const std::string& sql :
       Strings{"SELECT put(?)", "SELECT put(?), UUID()",
               either("INSERT INTO items VALUES (?) RETURNING k", "DO put(?)"), "SELECT ?, k FROM putting"}) {
    manager().run([&](Scope& tx) {
      exec("SELECT 1 FROM items");
      exec(sql, ++key);
      insert(tx, a(), key);
    });
  }
  CHECK(journal().decisions_recorded == alone_takes + 4);
  CHECK(both() == Keys{1, 2, 3, 4, 5});
}

TEST_CASE_METHOD(WithMariaDb, "a swallowed MariaDB error is a no vote, unless a nested scope undoes it",
                 "[mariadb][P2]") {
  const auto outcome = thrown<RolledBack>([&] {
    manager().run([&](Scope&) {
      put_both(1);
      CHECK(thrown<MariaDbError>([&] { put(1); }).number() == 1062);
    });
  });
  CHECK(outcome.cause().code == "23000");
  manager().run([&](Scope&) {
    for (const int key : {2, 3}) {
      CHECK_THROWS_AS(manager().run(nested,
                                    [&](Scope&) {
                                      manager().run(nested, [&](Scope&) { put_both(9); });
                                      put(9);
                                    }),
                      MariaDbError);
      manager().run(nested, [&](Scope&) { put_both(key); });
    }
  });
  CHECK(both() == Keys{2, 3});
}

TEST_CASE_METHOD(WithMariaDb, "SQL that would end a MariaDB transaction dooms it", "[mariadb][P3]") {
  const std::string sql = GENERATE("COMMIT", " /* why */ rollback", "/*!COMMIT*/", "START TRANSACTION",
                                   "XA END 'x'", "CREATE TABLE t (k int)", "hidden");
  CAPTURE(sql);
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    put_both(1);
    const std::string xid = "'troth1:" + tx.id() + ":','m',1953656692";
    if (sql == "hidden")
      db_m.sql("CREATE PROCEDURE hidden() BEGIN XA END " + xid + "; XA ROLLBACK " + xid + "; END");
    CHECK_THROWS_AS(exec(sql != "hidden" ? sql : "CALL hidden()"), IllegalState);
    CHECK_THROWS_AS(put(2), IllegalState);
  }),
                  IllegalState);
  CHECK(both().empty());
}

TEST_CASE_METHOD(WithMariaDb, "a MariaDB session never reconnects, and an idle one is replaced or reset",
                 "[mariadb][P1][P15]") {
  pool.pool = 1;
  CHECK_THROWS_AS(manager().run([&](Scope&) {
    put_both(1);
    db_m.kill_sessions();
    CHECK_THROWS_AS(put(2), MariaDbError);
    CHECK_THROWS_AS(put(3), MariaDbError);
  }),
                  RolledBack);
  transfer(4);
  db_m.kill_sessions();
  transfer(5);
  CHECK(both() == Keys{4, 5});

  for (const Propagation propagation : {Propagation::required, Propagation::supports}) {
    CHECK(thrown<MariaDbError>([&] {
            run({.propagation = propagation, .read_only = true}, "DELETE FROM items");
          }).number() == 1792);
  }
  run({}, "SET lock_wait_timeout = 12, @left = 1");
  run(alone, "USE mysql");
  CHECK(run({}, "SELECT @@lock_wait_timeout <> 12 AND @left IS NULL AND DATABASE() <> 'mysql'")[0][0]
            .as<bool>());
  run(alone, "SET autocommit = 0");
  run(alone, "DELETE FROM items");
  CHECK(db_m.keys().empty());
}

TEST_CASE_METHOD(WithMariaDb, "a timeout ends a MariaDB statement, and frees its locks", "[mariadb][C3]") {
  static_cast<void>(m());
  db_m.sql("BEGIN; INSERT INTO items VALUES (2)");
  CHECK_THROWS_AS(manager().run({.timeout = 1s},
                                [&](Scope&) {
                                  put_both(1);
                                  put(2);
                                }),
                  TimedOut);
  db_m.sql("SET innodb_lock_wait_timeout = 20; INSERT INTO items VALUES (1); ROLLBACK");
  CHECK(both().empty());
}

TEST_CASE_METHOD(WithMariaDb, "each isolation level allows the anomalies that MariaDB documents",
                 "[mariadb]") {
  const auto [level, expected] = GENERATE(table<Isolation, Strings>({
      {Isolation::read_uncommitted, {"dirty read", "non-repeatable read", "phantom", "write skew"}},
      {Isolation::read_committed, {"non-repeatable read", "phantom", "write skew"}},
      {Isolation::repeatable_read, {"write skew"}},
      {Isolation::serializable, {}},
  }));
  options.deadlock_timeout = 1s;
  const Options isolated{.propagation = Propagation::requires_new, .isolation = level};
  const auto ask = [&](const char* sql) { return exec(sql)[0][0].as<int>(); };
  // At serializable a read takes locks, so the inner transaction waits for the outer one.
  const auto beside = [&](const std::function<void()>& body) {
    try {
      manager().run(isolated, [&](Scope&) { body(); });
      return true;
    } catch (const Deadlock&) {
      return false;
    }
  };
  Strings seen;
  db_m.sql("INSERT INTO items VALUES (1), (2)");
  manager().run(isolated, [&](Scope& writer) {
    put(5);
    beside([&] {
      if (ask("SELECT max(k) FROM items") == 5) seen.emplace_back("dirty read");
    });
    writer.set_rollback_only();
  });
  manager().run(isolated, [&](Scope&) {
    ask("SELECT sum(k) FROM items");
    beside([&] {
      exec("UPDATE items SET k = 0 WHERE k = 1");
      put(3);
    });
    if (ask("SELECT min(k) FROM items") != 1) seen.emplace_back("non-repeatable read");
    if (ask("SELECT count(*) FROM items") != 2) seen.emplace_back("phantom");
  });
  manager().run(isolated, [&](Scope&) {
    const int least = ask("SELECT min(k) + 0 * count(*) FROM items");
    exec("DELETE FROM items WHERE k = ?", least);
    const bool both_removed = beside([&] {
      ask("SELECT count(*) FROM items");
      exec("DELETE FROM items WHERE k = 2");
    });
    if (both_removed) seen.emplace_back("write skew");
  });
  CHECK(seen == expected);
}

TEST_CASE_METHOD(WithMariaDb, "a deadlock inside MariaDB, or across it and PostgreSQL, is retryable",
                 "[mariadb][M4][C10]") {
  const bool across = GENERATE(false, true);
  static_cast<void>(m());
  std::barrier both_hold_one{2};
  const auto client = [&](int which) {
    const auto lock = [&](int step) { across&& step == 0 ? insert(manager().current(), a(), 0) : put(step); };
    try {
      manager().run([&](Scope&) {
        lock(which);
        both_hold_one.arrive_and_wait();
        lock(1 - which);
      });
      return 0;
    } catch (const Deadlock& error) {
      return error.retryable() ? 1 : 2;
    }
  };
  auto other = std::async(std::launch::async, client, 1);
  const int here = client(0);
  CHECK(here + other.get() == 1);
  CHECK(db_m.keys().size() + db_a.keys().size() == 2);
  transfer(5);
}

TEST_CASE_METHOD(WithMariaDb, "a write to a MyISAM table is never a clean rollback", "[mariadb][M3]") {
  db_m.sql(
      "CREATE TABLE old (k int PRIMARY KEY) ENGINE = MyISAM;"
      "CREATE FUNCTION put() RETURNS int DETERMINISTIC BEGIN INSERT INTO old VALUES (1); RETURN 1; END");
  const std::string sql =
      GENERATE("INSERT INTO old VALUES (1)", "INSERT INTO old VALUES (1), (1)", "SELECT put()");
  const std::string message = message_of<IllegalState>([&] {
    manager().run([&](Scope&) {
      insert(manager().current(), a(), 1);
      if (!test::is_mysql()) put(1);  // After that, MySQL may refuse the statement for the sake of its GTIDs.
      exec("SELECT * FROM old");
      CHECK_THROWS_AS(exec(sql), IllegalState);
    });
  });
  CHECK_THAT(message, Contains("MyISAM") && Contains("stays"));
  CHECK(both().empty());
  run(alone, "INSERT INTO old VALUES (2)");
  config_m();
  CHECK_THAT(command({"doctor", "--json"}).out, Contains("may not write to them: old"));
}

TEST_CASE_METHOD(WithMariaDb, "a deferred write to a MyISAM table is told although a deadlock follows",
                 "[mariadb][M3][M4][only_mariadb]") {
  db_m.sql("CREATE TABLE old (k int) ENGINE = MyISAM; INSERT INTO items VALUES (1), (2)");
  // Of two transactions that have written to such a table, the server sacrifices the smaller.
  test::MariaSql other{db_m.server.port(), db_m.name};
  other("BEGIN; INSERT INTO old VALUES (0); INSERT INTO items VALUES (3), (4), (5), (6), (7), (8)");
  other("DELETE FROM items WHERE k = 2");
  std::future<Strings> closing_the_cycle;
  const std::string message = message_of<IllegalState>([&] {
    manager().run([&](Scope& tx) {
      exec("SELECT k FROM items WHERE k = 1 FOR UPDATE");
      closing_the_cycle = std::async(std::launch::async, other, "DELETE FROM items WHERE k = 1; ROLLBACK");
      // Only a statement that is already prepared is sent before the reply to the last.
      tx.on(m()).defer("DELETE FROM items WHERE k = ?", 1);
      tx.on(m()).defer("INSERT INTO old VALUES (1)");
      tx.on(m()).defer("DELETE FROM items WHERE k = ?", 2);
    });
  });
  closing_the_cycle.get();
  CHECK_THAT(message, Contains("MyISAM"));
  CHECK(db_m.sql.count("old WHERE k = 1") == 1);
}

TEST_CASE_METHOD(WithMariaDb, "a lost request or reply to MariaDB splits nothing", "[mariadb][M1][P11]") {
  const Fault fault = GENERATE(Fault::lose_reply, Fault::lose_request);
  transfer(0);
  relay.at("XA PREPARE", fault);
  CHECK_THROWS_AS(transfer(1), RolledBack);
  relay.at("XA COMMIT", fault);
  transfer(2);
  CHECK(db_m.keys() == Keys{0, 2});
  CHECK(both() == Keys{0, 2});
}

TEST_CASE("a lost commit in one phase is in doubt, and leaves no lock", "[mariadb][P11]") {
  test::MariaDbServer server{{"--skip-log-bin"}};
  for (const Fault fault : {Fault::lose_reply, Fault::lose_request}) {
    WithMariaDb world{server};
    world.relay.at("ONE PHASE", fault);
    CHECK_THROWS_AS(world.run({}, "INSERT INTO items VALUES (3)"), InDoubt);
    world.db_m.sql("SET innodb_lock_wait_timeout = 20; INSERT IGNORE INTO items VALUES (3)");
  }
}

TEST_CASE_METHOD(WithMariaDb,
                 "a branch that another session holds is not done, and one that only read is no heuristic",
                 "[mariadb][M1][M2]") {
  const Xid xid{{RunId{7}, 1, "other"}, "m"};
  const std::string id = "'troth1:" + to_string(xid.transaction) + ":','m',1953656692";
  std::optional<test::MariaSql> holder{{db_m.server.port(), db_m.name}};
  if (test::is_mysql()) (*holder)("SET xa_detach_on_prepare = OFF");
  (*holder)("XA START " + id + "; SELECT * FROM items; XA END " + id + "; XA PREPARE " + id);
  CHECK_THAT(message_of<ResourceError>([&] { block_on(m().commit(xid)); }),
             Contains("still holds the branch"));
  holder.reset();
  CHECK(block_on(m().commit(xid)) == Ending::committed);
  CHECK(db_m.prepared().empty());
}

TEST_CASE_METHOD(WithMariaDb, "a MariaDB prepare that outlives its killed client is not missed",
                 "[mariadb][P4]") {
  db_m.sql("CREATE TABLE transfers (id varchar(80) PRIMARY KEY)");
  url_m = db_m.url();
  test::MariaSql blocker{db_m.server.port(), db_m.name};
  // MySQL has no lock that stops only prepares, but it can make each wait for a second.
  blocker(either("BACKUP STAGE START; BACKUP STAGE BLOCK_COMMIT",
                 "SET GLOBAL binlog_group_commit_sync_delay = 1000000"));
  test::Process bank{{test::program("bank"), "--config", config_m(), "--clients", "1", "--seconds", "600"}};
  const std::string preparing = "information_schema.processlist WHERE info LIKE 'XA PREPARE%'";
  REQUIRE(eventually([&] { return db_m.sql.count(preparing) == 1; }));
  bank.kill();
  if (test::is_mysql()) blocker("SET GLOBAL binlog_group_commit_sync_delay = 0");
  CHECK(command({"recover"}).status == 0);
  CHECK(db_m.sql.count(preparing) == 0);
  if (!test::is_mysql()) blocker("BACKUP STAGE END");
  CHECK(db_m.prepared().empty());
  audit_bank({});
}

TEST_CASE_METHOD(WithMariaDb,
                 "two databases of one MariaDB server recover, and another server cannot speak for them",
                 "[mariadb][P5][P13]") {
  test::MariaDatabase second;
  second.sql("XA START 'other'; INSERT INTO items VALUES (9); XA END 'other'; XA PREPARE 'other'");
  options.background_recovery = false;
  journal().after_decision = [](const Decision&) { throw Declined{}; };
  static_cast<void>(m());
  auto& other = manager().add<MariaDb>("other", second.url());
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    put(1);
    tx.on(other).exec("INSERT INTO items VALUES (1)");
  }),
                  InDoubt);

  const auto recover_with = [&](const std::string& url) {
    open();
    manager().add<MariaDb>("m", url);
    manager().add<MariaDb>("other", url);
    return manager().recover();
  };
  test::MariaDbServer wrong;
  CHECK_THAT(recover_with("mariadb://troth:secret@127.0.0.1:" + std::to_string(wrong.port()))
                 .unfinished.at(0)
                 .branches.at(0)
                 .detail,
             Contains("another server"));
  CHECK(recover_with(url_m).clean());
  CHECK(db_m.keys() == Keys{1});
  CHECK(db_m.sql("SELECT k FROM " + second.name + ".items") == Strings{"1"});
  CHECK(db_m.prepared() == Strings{"other"});
  second.sql("XA ROLLBACK 'other'");
}

TEST_CASE_METHOD(WithMariaDb, "a bad MariaDB url names its flaw, and never the password", "[mariadb]") {
  const char* url =
      GENERATE("postgresql://u:hunter2@db/x", "mariadb://u:hun@ter2@db/x", "mariadb://u:hun/ter2@db/x",
               "mariadb://u:hun?ter2@db/x", "mariadb://u:hunter2%@db/x", "mariadb://u:hunter2@db:99999/x",
               "mariadb://u:hunter2@/x", "mariadb://u:hunter2/x", "mariadb://db/x?password=hunter2",
               "mysql://db/x?ssl_mode=hunter2", "mysql://u:hunter2@db/x?ssl_mode=verify_ca");
  CHECK_THAT(message_of<ConfigError>([&] { manager().add<MariaDb>("bad", url); }),
             Contains("hint:") && !Contains("hun") && !Contains("ter2"));
  CHECK_NOTHROW(troth::mariadb::Url{"", "mysql://u:p%40:@[::1]:3307/x?connect_timeout=2"});
}

TEST_CASE_METHOD(WithMariaDb, "every propagation case ends as it did in Spring, with b on MariaDB",
                 "[mariadb]") {
  const test::fs::path cases = test::source("../shared/conformance/propagation.jsonl");
  if (!test::fs::exists(cases)) {
    WARN("skipped: Spring's cases on MariaDB, as there is no ../shared/conformance");
    return;
  }
  test::write_file(folder / "troth.toml",
                   "[journal]\npath = 'journal'\n[resources.a]\ntype = 'postgres'\nurl = '" + url_a +
                       "'\n[resources.b]\ntype = '" + either("mariadb", "mysql") + "'\nurl = '" +
                       db_m.add_plain_user(db_m.server.port()) + "'\n");
  Strings arguments{test::program("conformance"), cases, "--config", folder / "troth.toml"};
  if (GENERATE(false, true)) arguments.emplace_back("--coroutines");
  const test::Finished result = test::run(arguments);
  INFO(result.err);
  CHECK(result.out ==
        std::to_string(test::lines_after("{", test::read_file(cases)).size()) + " passed, 0 failed\n");
}
