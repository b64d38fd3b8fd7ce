#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <troth/tcc.hpp>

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

TEST_CASE_METHOD(World, "a shutdown waits for callbacks and handlers, and for the scopes that they start",
                 "[scopes]") {
  const auto wait_for_the_shutdown = [&] {
    manager().run([&](Scope& inner) { CHECK(!inner.on(events()).receive("none", 1h)); });
  };
  const auto nothing = [](const TccCall&) { return std::string{}; };
  const TccAction pay{"pay", nothing, [&](const TccCall&) { commit(2); }, nothing};
  auto& payments = manager().add<Tcc>("payments", std::vector{pay});
  std::future<std::size_t> shutdown;
  const bool is_in_a_handler = GENERATE(false, true);
  manager().run([&](Scope& tx) {
    write(tx, 1);
    const auto begin_shutdown = [&] {
      shutdown = std::async(std::launch::async, [&] { return manager().shutdown(1h); });
      wait_for_the_shutdown();
    };
    if (is_in_a_handler) {
      tx.on(payments).call("pay", "");
      return begin_shutdown();
    }
    tx.after_commit([&, begin_shutdown] {
      begin_shutdown();
      CHECK(shutdown.wait_for(100ms) == std::future_status::timeout);
      commit(2);
    });
  });
  CHECK(shutdown.get() == 0);
  open();
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(World, "a shutdown ends the receives that wait, and a callback may begin it", "[scopes]") {
  open();
  std::promise<void> begun;
  auto consumer = std::async(std::launch::async, [&] {
    manager().run({.propagation = Propagation::not_supported}, [&](Scope& scope) {
      begun.set_value();
      for (;;) static_cast<void>(scope.on(events()).receive("jobs", 1h));
    });
  });
  begun.get_future().wait();
  manager().run([&](Scope& tx) { tx.after_commit([&] { CHECK(manager().shutdown(1h) == 0); }); });
  CHECK_THROWS_AS(consumer.get(), Unavailable);
}
