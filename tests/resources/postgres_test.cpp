#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <future>

#include <pqxx/cursor>
#include <pqxx/subtransaction>
#include <pqxx/version>

using namespace troth;
using test::World;

namespace {

/// For SQL at whose reply Troth hangs up. Whether the end of that reply still comes is chance.
void send_unchecked(const std::function<void()>& send) {
  try {
    send();
  } catch (const pqxx::failure&) {
  }
}

}  // namespace

TEST_CASE_METHOD(World, "parameters are bound, and stay what they are", "[postgres]") {
  manager().run([&](Scope& tx) {
    const std::string hostile = "'); DROP TABLE keys; -- \\ $1 é";
    const std::vector<std::byte> bytes{std::byte{0}, std::byte{255}, std::byte{39}};
    const pqxx::result result = tx.on(a()).exec(
        "SELECT $1::text, $2::int, $3::float8, $4::bool, encode($5::bytea, 'hex'), $6::int, $7::bigint",
        hostile, std::optional<int>{}, 0.1, true, bytes, std::optional{5}, INT64_MIN);
    CHECK(result[0][0].as<std::string>() == hostile);
    CHECK(result[0][1].is_null());
    CHECK(result[0][2].as<double>() == 0.1);
    CHECK(result[0][3].as<bool>());
    CHECK(result[0][4].as<std::string>() == "00ff27");
    CHECK(result[0][5].as<int>() == 5);
    CHECK(result[0][6].as<std::string>() == "-9223372036854775808");
    CHECK(tx.on(a()).exec("SELECT length($1)", std::string(5'000'000, 'x'))[0][0].as<int>() == 5'000'000);
    CHECK(tx.on(a()).exec("INSERT INTO keys SELECT generate_series(1, 3)").affected_rows() == 3);
  });
  CHECK_THAT(message_of<IllegalState>([&] {
               manager().run([&](Scope& tx) { tx.on(a()).exec("SELECT $1", std::string{"a\0b", 3}); });
             }),
             Contains("NUL"));
}

TEST_CASE_METHOD(World, "a killed backend dooms the transaction, and nothing autocommits", "[postgres][P1]") {
  const bool lent = GENERATE(false, true);
  const auto error = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      write(tx, 1);
      pqxx::transaction_base* work = lent ? &tx.on(a()).lend() : nullptr;
      db_a.kill_troth_sessions();
      for (int key = 2; key < 5; ++key) {
        CHECK_THROWS(lent ? (void)work->exec("INSERT INTO keys VALUES (" + std::to_string(key) + ")")
                          : insert(tx, a(), key));
      }
    });
  });
  CHECK(error.cause().resource == "a");
  CHECK(keys().empty());
}

TEST_CASE_METHOD(World, "a swallowed SQL error is a no vote, with that error as its cause",
                 "[postgres][P2]") {
  const bool is_alone = GENERATE(false, true);
  const bool lent = GENERATE(false, true);
  const auto error = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      is_alone ? insert(tx, a(), 1) : write(tx, 1);
      CHECK_THROWS_AS(
          lent ? (void)tx.on(a()).lend().exec_params("INSERT INTO keys VALUES ($1)", 1) : insert(tx, a(), 1),
          pqxx::unique_violation);
      CHECK_THROWS(tx.on(a()).exec("SELECT 1"));
    });
  });
  CHECK(error.cause().code == "23505");
  CHECK(error.cause().resource == "a");
  CHECK(keys().empty());
}

TEST_CASE_METHOD(World, "SQL that ends the transaction is refused, and dooms it", "[postgres][P3]") {
  const std::string sql =
      GENERATE("COMMIT", " /* a /* b */ */ end;", "-- x\nRollBack", "PREPARE TRANSACTION 'x'", "ABORT",
               "COMMIT AND CHAIN", "SELECT ';'; COMMIT", "BEGIN");
  const bool lent = GENERATE(false, true);
  CAPTURE(sql, lent);
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    write(tx, 1);
    if (lent && PQXX_VERSION_MAJOR > 6) {
      send_unchecked([&] { tx.on(a()).lend().exec(sql); });
    } else {
      CHECK_THROWS_AS(lent ? tx.on(a()).lend().exec(sql) : tx.on(a()).exec(sql), IllegalState);
    }
    CHECK_THROWS_AS(insert(tx, a(), 2), IllegalState);
  }),
                  IllegalState);
  CHECK(keys().empty());
  CHECK(prepared() == 0);
}

TEST_CASE_METHOD(World, "the server fails a commit or prepare that lent code sends", "[postgres][P3][P17]") {
  const std::string sql = GENERATE("COMMIT", "PREPARE TRANSACTION 'x'");
  const bool first_lent_in_an_undone_scope = GENERATE(false, true);
  CAPTURE(sql, first_lent_in_an_undone_scope);
  const std::string message = message_of<IllegalState>([&] {
    manager().run([&](Scope& tx) {
      write(tx, 1);
      manager().run({.propagation = Propagation::nested}, [&](Scope& inner) {
        if (first_lent_in_an_undone_scope) static_cast<void>(inner.on(a()).lend());
        inner.set_rollback_only();
      });
      pqxx::transaction_base& work = tx.on(a()).lend();
      CHECK_THROWS(work.exec_params(sql));
      CHECK_THROWS(work.exec_params("INSERT INTO keys VALUES ($1)", 2));
    });
  });
  CHECK_THAT(message, Contains("had no effect"));
  CHECK(keys().empty());
  CHECK(prepared() == 0);
}

TEST_CASE_METHOD(World, "a commit that slips through a lent transaction is noticed at once, and owned up to",
                 "[postgres][P3][P17]") {
  const std::string message = message_of<IllegalState>([&] {
    manager().run([&](Scope& tx) {
      write(tx, 1);
      pqxx::transaction_base& work = tx.on(a()).lend();
      work.exec("CLOSE ALL");
      send_unchecked([&] { work.exec_params("COMMIT"); });
      CHECK_THROWS(work.exec_params("INSERT INTO keys VALUES ($1)", 2));
    });
  });
  CHECK_THAT(message, Contains("may have been committed"));
  CHECK(db_a.keys() == Keys{1});
  CHECK(db_b.keys().empty());
}

TEST_CASE_METHOD(World, "words that only look like transaction control pass", "[postgres][P3]") {
  manager().run([&](Scope& tx) {
    const auto session = tx.on(a());
    session.exec("SELECT 'a''; COMMIT', E'\\'; COMMIT', $x$; COMMIT $x$ AS \"; commit\"");
    if (session.exec("SHOW server_version_num")[0][0].as<int>() >= 140000)  // 13 has no such bodies.
      session.exec("CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END");
    session.exec("SAVEPOINT mine");
    CHECK_THROWS(session.exec("SELECT 1 / 0"));
    session.exec("ROLLBACK TO mine");
    write(tx, 1);
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "two resources on one server, or on one database, commit and recover",
                 "[postgres][P5]") {
  test::Database neighbour{db_a.server};
  test::Database& second = GENERATE(true, false) ? db_a : neighbour;
  url_b = second.url();
  options.background_recovery = false;
  const auto write_both = [&](int key) {
    manager().run([&](Scope& tx) {
      insert(tx, a(), key);
      insert(tx, b(), key + 1);
    });
  };
  write_both(1);
  journal().after_decision = [](const Decision&) { throw Declined{}; };
  CHECK_THROWS_AS(write_both(3), InDoubt);
  open();
  const Report report = manager().status();
  REQUIRE(report.unfinished.size() == 1);
  CHECK(report.unfinished[0].branches.size() == 2);
  CHECK(manager().recover().clean());
  CHECK(db_a.keys() == (&second == &db_a ? Keys{1, 2, 3, 4} : Keys{1, 3}));
  CHECK(second.sql.count("keys WHERE key IN (2, 4)") == 2);
}

TEST_CASE_METHOD(World, "a write with no transaction id is not taken for a read", "[postgres][P6]") {
  const auto port = std::to_string(db_b.server.port());
  db_a.sql(
      "CREATE EXTENSION postgres_fdw; CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host "
      "'127.0.0.1', port '" +
      port + "', dbname '" + db_b.name +
      "'); CREATE USER MAPPING FOR postgres SERVER s OPTIONS (user 'postgres');"
      "CREATE FOREIGN TABLE far (key int) SERVER s OPTIONS (table_name 'keys')");
  const std::string sql = GENERATE("NOTIFY somebody", "INSERT INTO far VALUES (2)");
  const auto error = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      tx.on(a()).exec(sql);
      insert(tx, b(), 1);
    });
  });
  CHECK(error.cause().code == "0A000");
  CHECK(db_b.keys().empty());
}

TEST_CASE_METHOD(World, "a write inside a query is not taken for a read", "[postgres][P6]") {
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("WITH new AS (INSERT INTO keys VALUES (1) RETURNING key) SELECT * FROM new");
    insert(tx, b(), 1);
  });
  CHECK(journal().decisions_recorded == 1);
}

TEST_CASE("a server with no room for prepared transactions is named, with the setting", "[postgres][P8]") {
  const bool disabled = GENERATE(true, false);
  test::PostgresServer server{{disabled ? "max_prepared_transactions=0" : "max_prepared_transactions=1"}};
  World world{test::PostgresServer::shared(0), server};
  if (!disabled) world.db_b.sql("BEGIN; PREPARE TRANSACTION 'hog'");
  const auto advice = Contains("set max_prepared_transactions on 127.0.0.1:" + std::to_string(server.port()));
  world.open();
  CHECK(eventually([&] { return advice.match(world.log.text()); }));
  CHECK_THAT(message_of<RolledBack>([&] { world.commit(1); }),
             advice && Contains("resource \"b\" could not prepare"));
  CHECK(world.keys().empty());
}

TEST_CASE_METHOD(World, "a deferred constraint that fails the prepare is a plain rollback",
                 "[postgres][P9]") {
  db_b.sql("CREATE TABLE late (key int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  const bool is_alone = GENERATE(false, true);
  const auto error = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      if (!is_alone) write(tx, 1);
      tx.on(b()).exec("INSERT INTO late VALUES (1), (1)");
    });
  });
  CHECK(error.cause().code == "23505");
  CHECK(!error.retryable());
  CHECK(prepared() == 0);
  CHECK(keys().empty());
  CHECK(log.text().empty());
}

TEST_CASE_METHOD(World, "a backend killed after the decision is committed on a new connection",
                 "[postgres][P10]") {
  options.background_recovery = false;
  journal().after_decision = [&](const Decision&) { db_b.kill_troth_sessions(); };
  commit(1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World,
                 "a connection that died in the pool is replaced, and none carries its last user's state",
                 "[postgres][P15]") {
  pool.pool = 1;
  const auto show = [&](const Options& how, const char* setting) {
    return manager().run(how, [&](Scope& tx) {
      return tx.on(a()).exec(std::string{"SHOW "} + setting)[0][0].as<std::string>();
    });
  };
  CHECK(show({.isolation = Isolation::serializable, .read_only = true}, "transaction_isolation") ==
        "serializable");
  CHECK(show({}, "transaction_isolation") == "read committed");
  CHECK(show({}, "transaction_read_only") == "off");
  manager().run([&](Scope& tx) { tx.on(a()).exec("SET statement_timeout = 12345"); });
  CHECK(show({}, "statement_timeout") == "0");
  manager().run([&](Scope& tx) { tx.on(a()).exec("SELECT set_config('lock_timeout', '5s', false)"); });
  CHECK(show({}, "lock_timeout") == "0");

  db_a.kill_troth_sessions();
  commit(1);
  db_a.kill_troth_sessions();
  CHECK(show({.propagation = Propagation::never}, "lock_timeout") == "0");
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "lent code runs in the transaction, and inside its savepoints", "[postgres][P17]") {
  pool.pool = 1;
  pqxx::transaction_base* kept = nullptr;
  for (const int base : {0, 10}) {
    manager().run([&](Scope& tx) {
      pqxx::transaction_base& work = *(kept = &tx.on(a()).lend());
      work.conn().prepare("add", "INSERT INTO keys VALUES ($1)");
      work.exec_prepared("add", base + 1);
      CHECK_THROWS_AS(manager().run({.propagation = Propagation::nested},
                                    [&](Scope&) {
                                      work.exec_prepared("add", base + 2);
                                      work.exec_prepared("add", base + 2);
                                    }),
                      pqxx::unique_violation);
      insert(tx, a(), base + 3);
      work.exec("INSERT INTO keys VALUES (" + std::to_string(base + 4) + ")");
      insert(tx, b(), base);
    });
  }
  CHECK(journal().decisions_recorded == 2);
  manager().run([&](Scope& tx) {
    insert(tx, a(), 20);
    using LateUse = std::conditional_t<PQXX_VERSION_MAJOR == 6, IllegalState, pqxx::usage_error>;
    CHECK_THROWS_AS(kept->exec("INSERT INTO keys VALUES (98)"), LateUse);
    CHECK_THROWS(kept->exec_params("INSERT INTO keys VALUES ($1)", 99));
  });
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    insert(tx, a(), 21);
    tx.on(a()).lend().commit();
  }),
                  IllegalState);
  CHECK(db_a.keys() == Keys{1, 3, 4, 11, 13, 14, 20});
}

TEST_CASE_METHOD(World, "lent code may use a subtransaction, and a cursor that outlives the commit",
                 "[postgres][P17]") {
  Scope tx = manager().begin();
  write(tx, 1);
  pqxx::dbtransaction& work = tx.on(a()).lend();
  {
    pqxx::subtransaction undone{work};
    CHECK_THROWS_AS(undone.exec("INSERT INTO keys VALUES (1)"), pqxx::unique_violation);
  }
  pqxx::stateless_cursor<pqxx::cursor_base::read_only, pqxx::cursor_base::owned> cursor{work, "TABLE keys",
                                                                                        "all_keys", false};
  CHECK(cursor.size() == 1);
  tx.commit();
  CHECK(keys() == Keys{1});
  close();
}

TEST_CASE_METHOD(World, "a lend that fails in a nested scope leaves the rest to commit", "[postgres][P17]") {
  const auto fail_and_lend = [&](Scope& inner) {
    CHECK_THROWS(insert(inner, a(), 1));
    static_cast<void>(inner.on(a()).lend());
  };
  manager().run([&](Scope& tx) {
    write(tx, 1);
    CHECK_THROWS_AS(manager().run({.propagation = Propagation::nested}, fail_and_lend), pqxx::sql_error);
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a branch that prepared under another role is finished", "[postgres]") {
  db_a.sql(
      "CREATE ROLE tenant; CREATE ROLE app LOGIN IN ROLE tenant; GRANT ALL ON SCHEMA public TO tenant; GRANT "
      "ALL ON keys TO tenant");
  url_a += "?user=app";
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("SET LOCAL ROLE tenant");
    write(tx, 1);
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a lent connection and a worker rule each other out", "[postgres][P17]") {
  manager().run([&](Scope& tx) {
    tx.on(a()).lend().exec("SELECT 1");
    CHECK_THROWS_AS(tx.hand_off(), IllegalState);
  });
  manager().run([&](Scope& tx) {
    tx.hand_off().run([&](Scope& worker) { CHECK_THROWS_AS(worker.on(a()).lend(), IllegalState); });
  });
}

TEST_CASE_METHOD(World, "the wait for a connection is bounded", "[postgres]") {
  pool = {.pool = 1, .pool_wait = 50ms};
  manager().run([&](Scope& tx) {
    write(tx, 1);
    auto other =
        std::async(std::launch::async, [&] { return message_of<ResourceError>([&] { commit(2); }); });
    CHECK_THAT(other.get(), Contains("none of its 1 connections free"));
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a wrong url names its flaw, and never its password", "[postgres]") {
  const std::string url =
      GENERATE("mysql://u:hunter2@db/x", "postgresql://u:hun@ter2@db/x", "postgresql://u:hun/ter2@db/x",
               "postgresql://u:hunter2%zz@db/x", "host=db password=hun ter2", "postgresql://u:hunter2/x",
               "postgresql://u:hunter2@[::1/x", "postgresql://u:hun?ter2@db:99999/x", "");
  CAPTURE(url);
  CHECK_THAT(message_of<ConfigError>([&] { manager().add<Postgres>("c", url); }),
             Contains("the url of resource \"c\"") && !Contains("hun") && !Contains("ter2"));
}

TEST_CASE_METHOD(World, "an unreachable server fails only the transactions that use it", "[postgres]") {
  url_b = "postgresql://app:hunter2@127.0.0.1:1/nothing";
  CHECK_THAT(message_of<pqxx::broken_connection>([&] { commit(1); }),
             Contains("cannot connect to 127.0.0.1:1") && !Contains("hunter2"));
  manager().run([&](Scope& tx) { insert(tx, a(), 2); });
  CHECK(db_a.keys() == Keys{2});
  CHECK(eventually([&] { return Contains("resource \"b\" cannot be recovered yet").match(log.text()); }));
  CHECK_THAT(log.text(), !Contains("hunter2"));
}
