#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <troth/asio.hpp>

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>

using namespace troth;
namespace asio = boost::asio;
using asio::awaitable;

namespace {

struct Loop : test::World {
  awaitable<void> async_write(int key) {
    Scope& tx = manager().current();
    co_await tx.on(a()).async_exec("INSERT INTO keys VALUES ($1)", key);
    co_await tx.on(b()).async_exec("INSERT INTO keys VALUES ($1)", key);
    co_await tx.on(events()).async_send("keys", std::to_string(key));
  }
  awaitable<void> async_commit(int key) {
    return async_run(manager(), [this, key](Scope&) { return async_write(key); });
  }
  awaitable<void> pause() {
    asio::steady_timer timer{co_await asio::this_coro::executor, 1ms};
    co_await timer.async_wait(asio::use_awaitable);
  }

  void spawn(awaitable<void> work, asio::cancellation_slot slot = {}) {
    asio::co_spawn(context, std::move(work),
                   asio::bind_cancellation_slot(slot, [this](const std::exception_ptr& error) {
                     const std::lock_guard lock{mutex};
                     if (error) errors.push_back(describe(error));
                   }));
  }

  std::mutex mutex;
  Strings errors;
  asio::io_context context;
};

}  // namespace

TEST_CASE_METHOD(Loop, "1,000 coroutines commit through pools of 16", "[coroutines]") {
  const int threads = GENERATE(1, 3);
  pool.pool_wait = 5min;
  open();
  for (int key = 0; key < 1000; ++key) spawn(async_commit(key));
  {
    std::vector<std::jthread> others;
    for (int i = 1; i < threads; ++i) others.emplace_back([&] { context.run(); });
    context.run();
  }
  CHECK(errors.empty());
  CHECK(keys().size() == 1000);
}

TEST_CASE_METHOD(Loop, "a timer keeps ticking while a statement waits for a lock", "[coroutines]") {
  test::Sql blocker{db_b.url()};
  blocker("BEGIN; LOCK keys");
  const auto tick = [&]() -> awaitable<void> {
    while (db_b.waiting_for("Lock") == 0) co_await pause();
    for (int i = 0; i < 20; ++i) co_await pause();
    CHECK(!manager().in_scope());
    CHECK(db_b.waiting_for("Lock") == 1);
    blocker("ROLLBACK");
  };
  spawn(async_commit(1));
  spawn(tick());
  context.run();
  CHECK(errors.empty());
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Loop, "the transaction follows its coroutine", "[coroutines]") {
  const auto client = [&](int key) {
    return async_run(manager(), [&, key](Scope& tx) -> awaitable<void> {
      co_await pause();
      CHECK(&manager().current() == &tx);
      co_await async_commit(key);
      if (key % 2 == 1) throw Declined{};
    });
  };
  for (int key = 0; key < 6; ++key) spawn(client(key));
  context.run();
  CHECK(errors == Strings(3, "declined"));
  CHECK(keys() == Keys{0, 2, 4});
}

TEST_CASE_METHOD(Loop, "a coroutine receives, returns values and failures, retries and commits by hand",
                 "[coroutines]") {
  int attempts = 0;
  const auto consumer = [&]() -> awaitable<void> {
    const Options patient{.name = "consumer", .retry = {.attempts = 2}};
    const std::string body = co_await async_run(manager(), patient, [&](Scope& tx) -> awaitable<std::string> {
      const std::optional<Message> message = co_await tx.on(events()).async_receive("keys", 60s);
      if (++attempts == 1) co_await tx.on(a()).async_exec("DO 'BEGIN RAISE deadlock_detected; END'");
      co_return message.value().body;
    });
    CHECK(body == "1");
    const std::error_code failure = co_await async_run(manager(), [&](Scope&) -> awaitable<std::error_code> {
      co_await async_write(2);
      co_return std::make_error_code(std::errc::io_error);
    });
    CHECK(failure);
    const Options plain;
    for (int key = 3; key < 5; ++key) {
      co_await async_begin(manager(), plain, [&](Scope& tx) -> awaitable<void> {
        co_await async_write(key);
        if (key == 4) co_await tx.async_commit();
      });
    }
  };
  spawn(consumer());
  spawn(async_commit(1));
  context.run();
  CHECK(errors.empty());
  CHECK(attempts == 2);
  CHECK(db_a.keys() == Keys{1, 4});
  CHECK(drain() == Keys{4});
}

TEST_CASE_METHOD(Loop, "a declared coroutine runs in its scope", "[coroutines]") {
  for (int key = 1; key <= 2; ++key) {
    spawn(Transactional{manager()}.wrap(Attribute{}, [&](int given) { return async_write(given); })(key));
  }
  context.run();
  CHECK(errors.empty());
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(Loop, "a cancellation rolls back before the commit point, and changes nothing after it",
                 "[coroutines]") {
  asio::cancellation_signal signal;
  const auto cancel_when_stuck = [&]() -> awaitable<void> {
    while (db_b.waiting_for("PgSleep") == 0) co_await pause();
    signal.emit(asio::cancellation_type::terminal);
  };
  const auto stall_at = [&](const std::string& moment) {
    db_b.sql(
        "CREATE FUNCTION stall() RETURNS trigger AS 'BEGIN PERFORM pg_sleep(600); RETURN NULL; END' LANGUAGE "
        "plpgsql;"
        "CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON keys INITIALLY " +
        moment + " FOR EACH ROW EXECUTE FUNCTION stall()");
    spawn(cancel_when_stuck());
  };
  bool commits = false;
  SECTION("in a statement") { stall_at("IMMEDIATE"); }
  SECTION("in the prepare") { stall_at("DEFERRED"); }
  SECTION("at the decision") {
    commits = true;
    journal().before_decision = [&](const Decision&) { signal.emit(asio::cancellation_type::terminal); };
  }
  spawn(async_commit(1), signal.slot());
  context.run();
  REQUIRE(errors.size() == (commits ? 0 : 1));
  if (!commits) CHECK_THAT(errors[0], Contains("was cancelled"));
  CHECK(prepared() == 0);
  CHECK(keys() == (commits ? Keys{1} : Keys{}));
}

TEST_CASE_METHOD(Loop, "a cancelled body rolls back, whatever the rules say", "[coroutines]") {
  asio::cancellation_signal signal;
  const Options lenient{.rules = {no_rollback_for<std::exception>()}};
  spawn(async_run(manager(), lenient,
                  [&](Scope&) -> awaitable<void> {
                    co_await async_write(1);
                    asio::post(context, [&] { signal.emit(asio::cancellation_type::terminal); });
                    for (;;) co_await pause();
                  }),
        signal.slot());
  context.run();
  CHECK(errors.size() == 1);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(Loop, "a shutdown on the event loop lets its coroutines finish", "[coroutines]") {
  const auto stop = [&]() -> awaitable<void> {
    const std::size_t aborted = co_await manager().async_shutdown(1h);
    CHECK(aborted == 0);
  };
  spawn(async_run(manager(), [&](Scope&) {
    spawn(stop());
    return async_write(1);
  }));
  context.run();
  CHECK(errors.empty());
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(Loop, "a thread's scope is refused across a co_await", "[coroutines]") {
  const auto careless = [&]() -> awaitable<void> {
    const Scope tx = manager().begin();
    co_await async_write(1);
  };
  spawn(careless());
  context.run();
  REQUIRE(errors.size() == 1);
  CHECK_THAT(errors[0], Contains("async_run"));
}

TEST_CASE_METHOD(Loop, "an event loop that is destroyed in mid-commit leaves its work to recovery",
                 "[coroutines]") {
  const bool decided = GENERATE(false, true);
  {
    asio::io_context doomed;
    asio::co_spawn(doomed, async_commit(1), [](const std::exception_ptr&) { FAIL("it ended"); });
    while (decided ? journal().decisions_recorded == 0 : prepared() == 0) doomed.run_one();
  }
  CHECK(eventually([&] { return prepared() == 0 && manager().status().clean(); }));
  const Keys found = keys();
  if (decided) CHECK(found == Keys{1});
}

TEST_CASE_METHOD(test::World, "a loop that is destroyed while a scope opens leaves no transaction open",
                 "[coroutines]") {
  const auto body = [](troth::Scope& /*tx*/) -> boost::asio::awaitable<void> { co_return; };
  for (int handlers = 0; handlers < 6; ++handlers) {
    boost::asio::io_context loop;
    boost::asio::co_spawn(loop, troth::async_run(manager(), body),
                          [](const std::exception_ptr& /*error*/) {});
    for (int i = 0; i < handlers; ++i) loop.poll_one();
  }
  const troth::Deadline end_of_grace = troth::after(60s);
  manager().shutdown(60s);
  CHECK(troth::Deadline::clock::now() < end_of_grace);
}
