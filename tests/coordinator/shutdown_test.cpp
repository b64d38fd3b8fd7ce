#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <future>

using namespace troth;
using test::World;

TEST_CASE_METHOD(World, "a shutdown refuses new transactions, and lets running ones finish", "[scopes]") {
  Scope running = manager().begin();
  write(running, 1);
  auto shutdown = std::async(std::launch::async, [&] { return manager().shutdown(1h); });
  const auto is_refused = [&] {
    try {
      manager().run([](Scope&) {});
      return false;
    } catch (const IllegalState&) {
      return true;
    }
  };
  CHECK(eventually([&] { return std::async(std::launch::async, is_refused).get(); }));
  manager().run({.propagation = Propagation::requires_new}, [&](Scope& inner) { write(inner, 2); });
  running.commit();
  CHECK(shutdown.get() == 0);
  open();
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(World, "at its deadline a shutdown rolls back the undecided, and leaves the decided",
                 "[scopes]") {
  Scope undecided = manager().begin();
  write(undecided, 1);
  journal().after_decision = [&](const Decision&) {
    CHECK(std::async(std::launch::async, [&] { return manager().shutdown(10ms); }).get() == 1);
    db_a.sql("INSERT INTO keys VALUES (1); DELETE FROM keys WHERE key = 1");
  };
  manager().run({.propagation = Propagation::requires_new}, [&](Scope& decided) { write(decided, 2); });
  CHECK_THROWS_AS(undecided.commit(), Cancelled);
  open();
  CHECK(keys() == Keys{2});
}
