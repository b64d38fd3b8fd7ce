#include "tests/support/catch.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <barrier>
#include <future>

using namespace troth;
using test::World;

namespace {

/// Runs `body(0)` and `body(1)` at once, and gives the messages of the deadlocks that they ended in.
template <class Body>
Strings race(Body body) {
  const auto client = [&](int which) -> std::string {
    try {
      body(which);
      return "";
    } catch (const Deadlock& error) {
      return error.retryable() ? error.what() : "not retryable";
    }
  };
  auto other = std::async(std::launch::async, client, 1);
  Strings deadlocks{client(0), other.get()};
  std::erase(deadlocks, "");
  return deadlocks;
}

}  // namespace

TEST_CASE_METHOD(World, "a pool that is all held by outer transactions breaks the wait at once",
                 "[deadlock][C8]") {
  pool = {.pool = 2, .pool_wait = 10min};
  options.deadlock_timeout = 1h;
  open();
  std::barrier both{2};
  const Strings deadlocks = race([&](int which) {
    manager().run([&](Scope& outer) {
      write(outer, which);
      both.arrive_and_wait();
      manager().run(requires_new, [&](Scope& inner) { write(inner, which + 10); });
    });
  });
  REQUIRE(deadlocks.size() == 1);
  CHECK_THAT(deadlocks[0], Contains("held by suspended transactions"));
  CHECK(keys().size() == 2);
}

TEST_CASE_METHOD(World,
                 "an inner transaction that waits for its outer one's row is a deadlock that names both",
                 "[deadlock][C9]") {
  const Options inner{.propagation = GENERATE(Propagation::requires_new, Propagation::not_supported)};
  manager().run([&](Scope& outer) {
    write(outer, 1);
    const auto error =
        thrown<Deadlock>([&] { manager().run(inner, [&](Scope& tx) { insert(tx, a(), 1); }); });
    CHECK(error.transaction() != outer.id());
    CHECK_THAT(error.what(), Contains(outer.id()) && Contains(error.transaction()));
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a cycle across two servers, or two pools, loses one transaction",
                 "[deadlock][C10]") {
  const auto through = GENERATE(as<std::string>{}, "rows", "lent connections", "pools", "one server");
  test::Database neighbour{db_a.server};
  if (through == "one server") url_b = neighbour.url();
  if (through == "pools") pool = {.pool = 1, .pool_wait = 10min};
  open();
  // libpqxx fills a static table at its first query, behind a guard that ThreadSanitizer does not see.
  manager().run([&](Scope& tx) { tx.on(a()).lend().exec("SELECT 1"); });
  std::barrier both{2};
  const Strings deadlocks = race([&](int which) {
    manager().run({.name = "client " + std::to_string(which)}, [&](Scope& tx) {
      insert(tx, which == 0 ? a() : b(), 1);
      both.arrive_and_wait();
      const auto second = tx.on(which == 0 ? b() : a());
      through == "lent connections" ? second.lend().exec("INSERT INTO keys VALUES (1)")
                                    : second.exec("INSERT INTO keys VALUES (1)");
    });
  });
  REQUIRE(deadlocks.size() == 1);
  CHECK_THAT(deadlocks[0], Contains("client 0") && Contains("client 1"));
  CHECK(db_a.keys() == Keys{1});
  CHECK((through == "one server" ? neighbour : db_b).keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a cycle through a prepared branch is found", "[deadlock][C10]") {
  db_b.sql(
      "CREATE FUNCTION late() RETURNS trigger AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END' "
      "LANGUAGE plpgsql;"
      "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "late()");
  open();
  std::barrier both{2};
  const Strings deadlocks = race([&](int which) {
    manager().run([&](Scope& tx) {
      which == 0 ? write(tx, 1) : (void)tx.on(b()).exec("SELECT pg_advisory_xact_lock(1)");
      both.arrive_and_wait();
      if (which == 0) return;
      eventually([&] { return !db_a.prepared().empty(); });
      write(tx, 1);
    });
  });
  CHECK(deadlocks.size() == 1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a long wait that is no cycle is left alone, and a short one is not looked at",
                 "[deadlock]") {
  test::Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port());
  const auto looked = [&] { return Contains("pg_blocking_pids(waiter").match(relay.take_requests()); };
  options.deadlock_timeout = 8s;
  for (int key = 10; key < 30; ++key) commit(key);
  CHECK(!looked());

  options.deadlock_timeout = 80ms;
  open();
  Scope holder = manager().begin();
  write(holder, 1);
  auto waiter = std::async(std::launch::async, [&] { commit(1); });
  for (int look = 0; look < 10; ++look) CHECK(eventually(looked));
  holder.rollback();
  waiter.get();
  CHECK(keys().size() == 21);
  close();
}
