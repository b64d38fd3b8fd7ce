// Sessions whose connection has gone dark, and tasks that are never resumed.

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/relay.hpp"

#include <troth/asio.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>

#include <future>

using namespace troth;
using test::Relay;
namespace asio = boost::asio;

TEST_CASE_METHOD(test::EitherDatabase,
                 "a transaction is unfinished until its session, whose connection was lost, has ended",
                 "[abandoned]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  sql("CREATE TABLE locked (k int); INSERT INTO locked VALUES (0)");
  Relay relay{db_m ? db_m->server.port() : db_a.server.port()};
  options.background_recovery = false;  // Its connection would be at hand.
  url_a = db_m ? url_a : db_a.url_through(relay.port());
  Database& host =
      db_m ? manager().add<MariaDb>("m", db_m->url_through(relay.port())) : static_cast<Database&>(a());
  const auto is_free = [&] { return !sql("SELECT k FROM locked FOR UPDATE SKIP LOCKED").empty(); };

  relay.at(db_m ? "XA PREPARE" : "PREPARE TRANSACTION", Relay::Fault::lose_request);
  const std::string id = thrown<RolledBack>([&] {
                           manager().run([&](Scope& tx) {
                             insert(tx, b(), 1);
                             tx.on(host).exec("UPDATE locked SET k = 1");
                             relay.set_closed(true);
                           });
                         }).transaction();
  REQUIRE(!is_free());
  CHECK(!manager().status().clean());

  relay.set_closed(false);
  CHECK(eventually(is_free));
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(sql("SELECT k FROM locked") == Strings{"0"});
  close();
}

TEST_CASE_METHOD(test::World, "a session that a closing manager could not end is ended by the next",
                 "[abandoned]") {
  Relay relay{db_a.server.port()};
  url_a = db_a.url_through(relay.port());
  options.background_recovery = false;
  const auto locks = [&] { return db_a.sql.count("pg_locks WHERE locktype = 'advisory' AND objid = 17"); };
  CHECK_THROWS(manager().run({.propagation = Propagation::not_supported}, [&](Scope& tx) {
    tx.on(a()).exec("SELECT pg_advisory_lock(17)");
    relay.set_closed(true);
    relay.at("unlock", Relay::Fault::lose_request);
    tx.on(a()).exec("SELECT pg_advisory_unlock(17)");
  }));
  close();
  REQUIRE(locks() == 1);

  relay.set_closed(false);
  CHECK(manager().recover().clean());
  CHECK(locks() == 0);
  close();
}

TEST_CASE_METHOD(test::World,
                 "a coroutine that is never resumed holds up no other commit, at whichever step it stops",
                 "[abandoned]") {
  if (GENERATE(true, false)) lease = 1min;
  pool.pool = 64;
  // "a" does not write, so the decision goes through the journal's own connections.
  const auto write_async = [&](Scope& tx, int key) -> asio::awaitable<void> {
    co_await tx.on(b()).async_exec("INSERT INTO keys VALUES ($1)", key);
    co_await tx.on(events()).async_send("keys", std::to_string(key));
  };
  bool has_ended = false;
  for (int steps = 1; !has_ended; ++steps) {
    CAPTURE(steps);
    open();  // So that the coroutine also records the run.
    asio::io_context loop;
    asio::co_spawn(loop, async_run(manager(), [&](Scope& tx) { return write_async(tx, steps); }),
                   [&](const std::exception_ptr&) { has_ended = true; });
    for (int step = 0; step < steps; ++step) loop.run_one();
    const bool was_whole = has_ended;

    auto other = std::async(std::launch::async, [&] {
      manager().run([&](Scope& tx) {
        insert(tx, b(), -steps);
        tx.on(events()).send("keys", std::to_string(-steps));
      });
    });
    CHECK(other.wait_for(30s) == std::future_status::ready);
    loop.run();
    other.get();
    has_ended = was_whole;
  }
  CHECK(db_b.keys().size() == drain().size());
}

TEST_CASE_METHOD(test::World, "a coroutine that waited for the pool and is never resumed is passed over",
                 "[abandoned]") {
  pool = {.pool = 1, .pool_wait = 200ms};
  asio::io_context loop;
  const auto wait_in_line = [&](Scope& tx) -> asio::awaitable<void> {
    co_await tx.on(a()).async_exec("SELECT");
  };
  manager().run([&](Scope& tx) {
    insert(tx, a(), 1);
    std::jthread{[&] {
      asio::co_spawn(loop, async_run(manager(), wait_in_line), asio::detached);
      loop.poll();
      CHECK_THROWS_AS(commit(2),
                      ResourceError);  // It began to wait later, so the coroutine's time is up too.
    }}.join();
  });
  commit(3);
  loop.run();
  CHECK(db_a.keys() == Keys{1, 3});
}

TEST_CASE_METHOD(test::World, "the waits for a silent journal do not add up", "[abandoned]") {
  constexpr int clients = 4;
  std::atomic<int> attempts = 0;
  const Event gives_up;
  journal().before_run = [&]() -> Task<> {
    ++attempts;
    co_await wait({.event = &gives_up});
    throw ResourceError{"silence"};
  };
  const auto commit_async = [&](Scope& tx, int key) -> asio::awaitable<void> {
    co_await tx.on(a()).async_exec("INSERT INTO keys VALUES ($1)", key);
    co_await tx.on(b()).async_exec("INSERT INTO keys VALUES ($1)", key);
  };
  asio::io_context loop;
  int failures = 0;
  for (int key = 0; key < clients; ++key) {
    asio::co_spawn(loop, async_run(manager(), [&, key](Scope& tx) { return commit_async(tx, key); }),
                   [&](const std::exception_ptr& error) { failures += error ? 1 : 0; });
  }
  // Each has written, and none has anything left to do but to wait for the journal.
  REQUIRE(eventually([&] {
    return loop.run_for(200ms) == 0 &&
           db_b.sql.count("pg_locks WHERE relation = 'keys'::regclass AND mode = 'RowExclusiveLock'") ==
               clients;
  }));
  gives_up.set();
  loop.run();
  CHECK(failures == clients);
  CHECK(attempts == 1);
  close();
}

TEST_CASE("a call that nobody waits for any more ends before the process does", "[abandoned]") {
  CHECK(test::run({test::program("exit_subject")}).out == "the call has ended\nthe libraries are gone\n");
}
