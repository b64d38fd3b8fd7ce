// An outage or a shutdown is no message's fault.

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"
#include "tests/support/relay.hpp"

#include <troth/config.hpp>
#include <troth/outbox.hpp>
#include <troth/tcc.hpp>

#include <future>

using namespace troth;
using test::World;

namespace {

struct Consumer : test::EitherDatabase {
  Consumer() { queue.max_deliveries = 1; }
  ~Consumer() { close(); }

  void send(const std::string& body) {
    manager().run([&](Scope& tx) { tx.on(events()).send("jobs", body); });
  }
  /// Says whether it committed.
  bool consume(const std::function<void(Scope&)>& work, const Options& mode = {}) {
    try {
      manager().run(mode, [&](Scope& tx) {
        last = tx.on(events()).receive("jobs");
        work(tx);
      });
      return true;
    } catch (const std::exception&) {
      return false;
    }
  }
  void fail() {
    consume([](Scope&) { throw Declined{}; });
  }
  bool has_dead_letters() { return std::ranges::count(events().topics(), "jobs.dead") > 0; }

  /// The host is behind the relay from now on.
  test::Relay& reroute() {
    relay.emplace(db_m ? db_m->server.port() : db_a.server.port());
    if (db_m) {
      manager().add<MariaDb>("host", db_m->url_through(relay->port()), pool);
    } else {
      manager().add<Postgres>("host", db_a.url_through(relay->port()), pool);
    }
    return *relay;
  }
  void cut_off() {
    relay->set_closed(true);
    relay->retarget(db_m ? db_m->server.port() : db_a.server.port());
  }

  std::optional<Message> last;
  std::optional<test::Relay> relay;
};

}  // namespace

TEST_CASE_METHOD(Consumer, "a database that is down uses up no delivery, however the body passes that on",
                 "[outage]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  reroute();
  send("good");
  const auto query = [&](Scope& tx) { tx.on(host()).exec("SELECT 1"); };
  const auto translated = [&](Propagation propagation) {
    return [&, propagation](Scope&) {
      try {
        manager().run({.propagation = propagation}, query);
      } catch (const std::exception&) {
        throw Declined{};
      }
    };
  };
  CHECK(!consume([&](Scope& tx) {
    query(tx);
    cut_off();
    query(tx);
  }));
  CHECK(!consume(query));
  for (const Propagation each : {Propagation::nested, Propagation::requires_new, Propagation::not_supported})
    CHECK(!consume(translated(each)));
  CHECK(!consume([](Scope&) { throw Unavailable{"the tax office is closed"}; }));
  relay->set_closed(false);
  CHECK(consume(query));
  CHECK(last.value().deliveries == 1);
}

TEST_CASE_METHOD(Consumer, "a timeout counts against a message only if the database answers", "[outage]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  reroute();
  send("good");
  const auto nap = [&](Scope& tx) { tx.on(host()).exec(db_m ? "DO SLEEP(60)" : "SELECT pg_sleep(60)"); };
  manager().run([&](Scope& tx) { tx.on(host()).exec("SELECT 1"); });
  relay->set_silent(true);
  for (int i = 0; i < 2; ++i) CHECK(!consume(nap, {.timeout = 200ms}));
  CHECK(!has_dead_letters());
  relay->set_silent(false);
  cut_off();
  relay->set_closed(false);
  CHECK(eventually([&] { return manager().recover().clean(); }));
  manager().run([&](Scope& tx) { tx.on(host()).exec("SELECT 1"); });
  CHECK(!consume(nap, {.timeout = 1s}));
  CHECK(has_dead_letters());
}

TEST_CASE_METHOD(Consumer, "a write in a read-only scope is the message's fault", "[outage]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  send("poison");
  CHECK(!consume([&](Scope&) {
    manager().run({.propagation = Propagation::requires_new, .read_only = true},
                  [&](Scope& tx) { tx.on(host()).exec(db_m ? "DELETE FROM items" : "DELETE FROM keys"); });
  }));
  CHECK(has_dead_letters());
}

TEST_CASE_METHOD(Consumer, "a journal that fails uses up no delivery", "[outage]") {
  send("good");
  const bool is_certain = GENERATE(false, true);
  journal().before_decision = [&](const Decision&) {
    if (is_certain) throw Refusal{std::make_exception_ptr(Declined{})};
    throw Declined{};
  };
  CHECK(!consume([&](Scope& tx) { insert(tx, a(), 1); }));
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(!has_dead_letters());
}

TEST_CASE_METHOD(Consumer, "a message that itself breaks each connection reaches the dead letters",
                 "[outage]") {
  send("poison");
  int attempts = 0;
  for (; attempts < 10 && !has_dead_letters(); ++attempts)
    consume([&](Scope& tx) {
      tx.on(a()).exec("SELECT 1");
      tx.on(a()).exec("SELECT pg_terminate_backend(pg_backend_pid())");
    });
  CHECK(attempts == 4);
}

TEST_CASE_METHOD(Consumer,
                 "a consumer does not spin during an outage, and is not told that the queue is empty",
                 "[outage]") {
  send("good");
  int attempts = 0;
  for (const Deadline end = after(500ms); Deadline::clock::now() < end; ++attempts) {
    consume([](Scope&) { throw Unavailable{"down"}; });
    CHECK(last);
  }
  CHECK(attempts <= 7);
}

TEST_CASE_METHOD(Consumer, "a shutdown uses up no delivery or attempt", "[outage]") {
  send("good");
  auto& outbox = manager().add<Outbox>("out", a(), OutboxOptions{.max_attempts = 1});
  manager().run([&](Scope& tx) { tx.on(outbox).send("jobs", "good"); });
  CHECK(!consume([&](Scope&) { std::async(std::launch::async, [&] { manager().shutdown(0ms); }).get(); }));
  std::atomic<int> offers = 0;
  outbox.relay_to(callback_sink([&](const OutboxMessage&) {
    ++offers;
    manager().run([](Scope&) {});
  }));
  CHECK(eventually([&] { return offers > 1; }));
  CHECK(outbox.backlog().parked == 0);
  CHECK(!has_dead_letters());
  close();
}

TEST_CASE_METHOD(Consumer, "a sink whose own database is down parks nothing", "[outage]") {
  reroute();
  manager().run([&](Scope& tx) { tx.on(host()).exec("SELECT 1"); });
  const bool is_silent = GENERATE(false, true);
  is_silent ? relay->set_silent(true) : cut_off();
  std::atomic<int> offers = 0;
  auto& outbox = manager().add<Outbox>("out", b(), OutboxOptions{.max_attempts = 1});
  outbox.relay_to(callback_sink([&, &owner = manager(), &database = host()](const OutboxMessage&) {
    ++offers;
    try {
      owner.run({.timeout = 300ms}, [&](Scope& tx) { tx.on(database).exec("INSERT INTO keys VALUES (1)"); });
    } catch (const std::exception&) {
      std::throw_with_nested(Declined{});
    }
  }));
  manager().run([&](Scope& tx) { tx.on(outbox).send("jobs", "good"); });
  CHECK(eventually([&] { return offers > 2; }));
  relay->set_silent(false);
  cut_off();
  relay->set_closed(false);
  CHECK(eventually([&] { return db_a.keys() == Keys{1}; }));
  close();
}

TEST_CASE_METHOD(Consumer, "what a slow sink has taken is recorded when the manager closes", "[outage]") {
  choose(Dialect::mariadb);
  std::promise<void> begun;
  auto& outbox = manager().add<Outbox>("out", host());
  manager().run([&](Scope& tx) { tx.on(outbox).send("jobs", "good"); });
  outbox.relay_to(callback_sink([&](const OutboxMessage&) {
    begun.set_value();
    std::this_thread::sleep_for(2500ms);
  }));
  begun.get_future().wait();
  close();
  CHECK(count("troth_outbox") == 0);
}

TEST_CASE_METHOD(World, "a timeout ends the wait for a shared journal", "[outage]") {
  lease = 1min;
  const auto nothing = [](const TccCall&) { return std::string{}; };
  auto& payments = manager().add<Tcc>("payments", std::vector{TccAction{"pay", nothing, nothing, nothing}});
  test::Sql other{db_a.url()};
  other("BEGIN; LOCK troth_notes IN SHARE MODE");
  CHECK_THROWS_AS(manager().run({.timeout = 300ms}, [&](Scope& tx) { tx.on(payments).call("pay", ""); }),
                  TimedOut);
  CHECK(eventually([&] { return db_a.waiting_for("Lock") > 0; }, 5s));
  other("ROLLBACK");
  CHECK(eventually([&] { return manager().recover().clean(); }));
}

TEST_CASE_METHOD(Consumer, "with a redelivery pause, later messages go ahead of one that failed",
                 "[outage]") {
  queue = {.redelivery_pause = 1s};
  for (const char* body : {"first", "second"}) send(body);
  const Deadline earliest = after(1s);
  fail();
  const auto receive = [&] {
    return manager().run([&](Scope& tx) { return tx.on(events()).receive("jobs", 1h).value().body; });
  };
  std::string next = receive();
  if (next == "second") next = receive();
  CHECK(next == "first");
  CHECK(Deadline::clock::now() >= earliest);
}

TEST_CASE_METHOD(Consumer, "a message that kills its consumer goes dead if crashes count", "[outage]") {
  const bool counts = GENERATE(false, true);
  queue = {.max_deliveries = 3, .count_crashes = counts};
  send("poison");
  consume([](Scope&) { throw Unavailable{"down"}; });
  fail();
  close();
  const std::string file = config(counts ? "max_deliveries = 3\ncount_crashes = true\n" : "");
  for (int i = 0; i < 2; ++i)
    CHECK(test::run({test::program("global_subject"), file, "crash"}).status == 137);
  CHECK(consume([](Scope&) {}));
  CHECK(has_dead_letters() == counts);
  CHECK(last.value_or(Message{.deliveries = 0}).deliveries == (counts ? 0 : 2));
}

TEST_CASE_METHOD(Consumer, "the command lists topics and moves dead letters back", "[outage]") {
  const bool is_running = GENERATE(false, true);
  if (GENERATE(false, true)) lease = 1min;
  for (const char* body : {"1", "2", "3"}) send(body);
  for (int i = 0; i < 2; ++i) fail();
  manager().run([&](Scope& tx) { tx.on(events()).send("odd\n\xff.dead", "4"); });
  if (!is_running) close();

  const test::Finished listed = command({"topics"});
  CHECK(listed.status == 1);
  CHECK_THAT(listed.out, Catch::Matches(R"([^]*events +jobs +1 +2\n[^]*)") && Contains(R"(odd\n\xff)"));
  CHECK(command({"requeue", "none"}).status == 2);
  CHECK(command({"requeue", "jobs", "--queue", "a"}).status == 2);
  CHECK_THAT(command({"requeue", "jobs", "--reason", "mended"}).out, Contains("Moved 2"));
  CHECK(command({"requeue", "--all"}).status == 0);
  CHECK_THAT(command({"history"}).out, Contains("mended"));
  for (const char* body : {"3", "1", "2"}) {
    CHECK(consume([](Scope&) {}));
    CHECK(last.value().body == body);
    CHECK(last.value().deliveries == 1);
  }
  CHECK(events().topics() == Strings{"odd\n\xff"});
}

TEST_CASE_METHOD(World, "a manager in a global works before and after main, and exits cleanly", "[outage]") {
  if (GENERATE(false, true)) lease = 1min;
  const test::Finished subject = test::run({"TROTH_CONFIG=" + config(), test::program("global_subject")});
  CAPTURE(subject.err);
  CHECK(subject.status == 0);
  CHECK(command({"status"}).status == 0);
  CHECK(keys() == Keys{1, 2, 3});
}
