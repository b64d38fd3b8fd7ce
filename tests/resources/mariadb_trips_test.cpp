// What travels together to MariaDB or MySQL, and what happens when a part of that fails.

#include "tests/support/propagations.hpp"
#include "tests/support/with_mariadb.hpp"

#include <random>

using namespace troth;
using test::WithMariaDb;

namespace {

const char* const insertion = "INSERT INTO items VALUES (?)";

struct Trips : WithMariaDb {
  Trips() {
    options.background_recovery = false;
    pool.pool = 1;
  }

  template <class... Arguments>
  void defer(Arguments... arguments) {
    manager().current().on(m()).defer(arguments...);
  }
  /// The requests up to `last`, if those were sent before the server had answered any.
  std::string sent_unanswered(const std::string& last, const std::function<void()>& body) {
    relay.take_requests();
    relay.hold_replies(true);
    std::string requests;
    std::jthread watcher{[&] {
      eventually([&] { return Contains(last).match(requests += relay.take_requests()); }, 5s);
      relay.hold_replies(false);
    }};
    manager().run([&](Scope&) { body(); });
    watcher.join();
    return requests;
  }
};

}  // namespace

TEST_CASE_METHOD(Trips, "a branch begins in the round trip of its first statement", "[mariadb]") {
  const std::string sql = GENERATE("SELECT k FROM items WHERE k = ?", "DELETE FROM items WHERE k = ?");
  run({}, "DO 0");
  const auto body = [&] { exec(sql, "1234567"); };
  // The first time, it has yet to be prepared.
  CHECK_THAT(sent_unanswered(sql, body), Contains("XA START") && Contains(sql));
  CHECK_THAT(sent_unanswered("1234567", body), Contains("XA START") && Contains("1234567"));
}

TEST_CASE_METHOD(Trips, "deferred statements travel with the begin, and with the next statement",
                 "[mariadb]") {
  const auto body = [&] {
    for (int key = 0; key < 20; ++key) defer("REPLACE INTO items VALUES (?)", key);
    CHECK(exec("SELECT count(k), ? FROM items", "the end")[0][0].as<int>() == 20);
  };
  manager().run([&](Scope&) { body(); });
  CHECK_THAT(sent_unanswered("the end", body), Contains("XA START") && Contains("the end"));
}

TEST_CASE_METHOD(Trips, "a statement that follows a failed begin commits nothing", "[mariadb]") {
  run({}, insertion, 1);
  if (GENERATE(false, true)) run(alone, "DO 0");
  test::MariaSql squatter{db_m.server.port(), db_m.name};
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    squatter("XA START 'troth1:" + tx.id() + ":','m',1953656692");
    CHECK(thrown<MariaDbError>([&] { put(2); }).number() == 1440);
  }),
                  RolledBack);
  squatter = {db_m.server.port(), db_m.name};
  run({}, insertion, 3);
  run(alone, insertion, 4);
  CHECK(db_m.keys() == Keys{1, 3, 4});
}

TEST_CASE_METHOD(Trips, "a deferred statement that fails rolls all back, and is named", "[mariadb]") {
  transfer(1);
  const bool is_nested = GENERATE(false, true);
  const auto failure_of = [&](const std::function<void()>& flawed) {
    return message_of<Error>([&] {
      manager().run([&](Scope&) {
        put_both(2);
        try {
          manager().run(is_nested ? nested : Options{}, [&](Scope&) {
            flawed();
            defer(insertion, 3);
            if (is_nested) exec("DO 0");
          });
        } catch (const Error&) {
          // It is too late for that.
        }
      });
    });
  };
  CHECK_THAT(failure_of([&] { defer(insertion, 1); }), Contains("Duplicate") && Contains(insertion));
  CHECK_THAT(failure_of([&] { defer("DELETE FROM nowhere"); }), Contains("DELETE FROM nowhere"));
  CHECK_THAT(failure_of([&] { defer(insertion, 4, 5); }), Contains("question marks") && Contains(insertion));
  CHECK_THAT(failure_of([&] { defer(Rows{1}, "DELETE FROM items"); }), Contains("changed 2 rows"));
  CHECK_THAT(failure_of([&] { defer(Rows{2}, "DELETE FROM items WHERE k = (@one := 1)"); }),
             Contains("changed 1 rows"));
  CHECK(both() == Keys{1});
  CHECK_THROWS_AS(manager().run(alone, [&](Scope&) { defer(insertion, 4); }), IllegalState);
}

TEST_CASE_METHOD(Trips, "many and large deferred statements keep their order", "[mariadb]") {
  db_m.sql("CREATE TABLE log (n serial, k int, filler longtext)");
  manager().run([&](Scope&) {
    for (int key = 1; key <= 1000; ++key) {
      const std::string filler(key % 100 == 0 ? 500'000 : 1, 'x');
      defer(Rows{1}, "INSERT INTO log (k, filler) VALUES (?, ?)", key, filler);
      if (key % 150 == 0) defer("SELECT filler FROM log");
    }
    defer("INSERT INTO items VALUES (LAST_INSERT_ID())");
  });
  CHECK(db_m.sql.count("log WHERE n = k") == 1000);
  CHECK(db_m.keys() == Keys{1000});
}

TEST_CASE_METHOD(Trips, "random nested scopes keep just the deferred work of those that end well",
                 "[mariadb]") {
  std::mt19937 random{17};
  int next = 0;
  Keys expected;
  const std::function<void(int)> play = [&](int depth) {
    for (auto left = random() % 5; left > 0; --left) {
      const auto choice = random() % 8;
      if (choice < 4) {
        expected.push_back(++next);
        choice == 0 ? put(next) : defer(Rows{1}, insertion, next);
      } else if (depth < 4) {
        const std::size_t before = expected.size();
        manager().run(nested, [&](Scope& scope) {
          play(depth + 1);
          if (choice < 6) return;
          scope.set_rollback_only();
          expected.resize(before);
        });
      }
    }
  };
  for (int round = 0; round < 60; ++round) manager().run([&](Scope&) { play(0); });
  CHECK(expected.size() > 60);
  CHECK(db_m.keys() == expected);
}

TEST_CASE_METHOD(Trips, "a deferred time is not read in a zone that an earlier statement has set",
                 "[mariadb]") {
  url_m += "?time_zone=UTC";
  db_m.sql(
      "CREATE TABLE times (at timestamp NULL);"
      "CREATE TRIGGER travel AFTER INSERT ON items FOR EACH ROW IF NEW.k = 2 THEN SET time_zone = '+05:00'; "
      "END IF");
  const auto note = [&](int key) {
    manager().run([&](Scope&) {
      defer(insertion, key);
      defer("INSERT INTO times VALUES (?)", std::chrono::sys_days{std::chrono::days{9000}});
    });
  };
  note(1);
  CHECK_THAT(message_of<Error>([&] { note(2); }), Contains("time zone"));
  CHECK(db_m.sql.count("times") == 1);
}

TEST_CASE_METHOD(Trips, "a statement that the server cannot prepare runs, and never as two", "[mariadb]") {
  manager().run([&](Scope&) {
    put(1);
    exec("SAVEPOINT mine");
    CHECK_THROWS_AS(put(1), MariaDbError);
    exec("ROLLBACK TO mine;");
    exec("INSERT IGNORE INTO items VALUES (1)");
    CHECK(exec("SHOW WARNINGS")[0]["Code"].as<int>() == 1062);
  });
  CHECK_THROWS_AS(run({}, "SAVEPOINT mine; DELETE FROM items"), MariaDbError);
  run(alone, "CREATE PROCEDURE twice() BEGIN DO 1; DO 2; END");
  CHECK(db_m.keys() == Keys{1});
}

TEST_CASE_METHOD(Trips, "a cached statement takes a value as a new one would", "[mariadb]") {
  db_m.sql("CREATE TABLE sums (d decimal(40, 20)); INSERT INTO sums VALUES (0)");
  const auto sum_with = [&](const Parameter& value) {
    return run({}, "SELECT d + ? FROM sums", value)[0][0].as<std::string>();
  };
  using Pair = std::pair<Parameter, Parameter>;
  for (const auto& [exact, rough] : {Pair{1234567890123456.78L, 0.5}, Pair{"1234567890123456.78", "1e100"}}) {
    const std::string first = sum_with(exact);
    sum_with(rough);
    CHECK(sum_with(exact) == first);
  }
}

TEST_CASE_METHOD(Trips, "a transaction does not commit on a server that has turned read-only meanwhile",
                 "[mariadb]") {
  url_m = db_m.add_plain_user(relay.port());
  CHECK_THROWS_AS(manager().run([&](Scope&) {
    put_both(1);
    db_m.sql("SET GLOBAL read_only = 1");
  }),
                  RolledBack);
  db_m.sql("SET GLOBAL read_only = 0");
  CHECK(eventually([&] { return manager().recover().clean(); }));
  transfer(2);
  CHECK(both() == Keys{2});
}

TEST_CASE_METHOD(Trips, "stored code that hides its write from the server's flags is prepared", "[mariadb]") {
  db_m.sql(
      "CREATE PROCEDURE sly() BEGIN DECLARE n int; SET session_track_transaction_info = OFF;"
      " INSERT INTO items VALUES (1); SET session_track_transaction_info = STATE; SELECT count(*) INTO n "
      "FROM items; END");
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    exec("CALL sly()");
  });
  CHECK(journal().decisions_recorded == 1);
}
