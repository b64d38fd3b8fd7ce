// What differs between the versions of PostgreSQL. Each passes on all, and can fail only on some.

#include "tests/support/catch.hpp"
#include "tests/support/pooler.hpp"
#include "tests/support/world.hpp"

using namespace troth;
using test::World;

namespace {

/// The limit on a whole transaction came with version 17.
std::string newest_timeout_of(test::Database& database) {
  return database.sql.count("pg_settings WHERE name = 'transaction_timeout'") > 0 ? "transaction_timeout"
                                                                                  : "statement_timeout";
}

}  // namespace

TEST_CASE_METHOD(World, "a role's timeout does not cut the journal's work short", "[versions]") {
  lease = 1min;
  commit(1);
  close();
  url_a += "?options=-c" + newest_timeout_of(db_a) + "%3D1000";
  test::Sql holder{db_a.url()};
  holder("BEGIN; LOCK troth_history");
  test::Process history{{test::program("troth"), "history", "--config", config()}};
  CHECK(eventually([&] {
    return !history.is_running() ||
           db_a.sql.count(
               "pg_stat_activity WHERE wait_event_type = 'Lock' AND xact_start < now() - interval '1.3 s'") >
               0;
  }));
  holder("COMMIT");
  CHECK(history.wait() == 0);
}

TEST_CASE_METHOD(World, "a timeout that a pooler has set outlasts a transaction", "[versions]") {
  const std::string timeout = newest_timeout_of(db_a);
  const test::Pooler pooler{db_a.server.port(),
                            {"[databases]", db_a.name + " = host=127.0.0.1 user=postgres pool_size=1 port=" +
                                                std::to_string(db_a.server.port()) + " connect_query='SET " +
                                                timeout + " = 77000'"}};
  url_a = db_a.url_through(pooler.port());
  for (int i = 0; i < 2; ++i) {
    CHECK(manager().run([&](Scope& tx) {
      return tx.on(a()).exec("SHOW " + timeout)[0][0].as<std::string>();
    }) == "77s");
  }
  close();
}

// Version 13 gives the parts of a time as floats.
TEST_CASE_METHOD(World, "lent code may change how floats are printed", "[versions]") {
  manager().run([&](Scope& tx) {
    tx.on(a()).lend().exec("SET LOCAL extra_float_digits = -10");
    write(tx, 1);
  });
  CHECK(keys() == Keys{1});
}
