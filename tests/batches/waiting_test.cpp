#include "tests/batches/crowd.hpp"
#include "tests/support/relay.hpp"

#include <future>

using namespace troth;
using test::Call;
using test::Crowd;
using test::key;

namespace {

/// The row 0 of a table `seats` on "host" is locked until `free_the_seat`.
struct LockedSeat : Crowd {
  void lock_a_seat(Dialect dialect) {
    choose(dialect);
    sql("CREATE TABLE seats (id int PRIMARY KEY, taken int); INSERT INTO seats VALUES (0, 0), (1, 0)");
    if (db_m) on_mariadb.emplace(db_m->server.port(), db_m->name);
    as_holder("BEGIN; UPDATE seats SET taken = 10 WHERE id = 0");
  }
  void free_the_seat() { as_holder("COMMIT"); }
  void as_holder(const std::string& text) { on_mariadb ? (*on_mariadb)(text) : on_postgres(text); }
  static std::vector<Call> take(int seat, int number) {
    return {{"host", "UPDATE seats SET taken = taken + 1 WHERE id = ?", {seat}}, key(number)};
  }

  test::Sql on_postgres{db_a.url()};
  std::optional<test::MariaSql> on_mariadb;
};

}  // namespace

TEST_CASE_METHOD(LockedSeat, "the others go on without a member that waits for a lock", "[batches][B3]") {
  options.batch_patience = 1s;
  lock_a_seat(GENERATE(Dialect::postgres, Dialect::mariadb));
  close_gate();
  for (const int number : {1, 2, 3}) arrive(take(number == 2 ? 0 : 1, number));
  open_gate();
  // Sooner than the servers and reply_timeout end a wait.
  CHECK(runs_until([&] { return outcomes() == Strings{"committed", "waiting", "committed"}; }, 25s));
  CHECK(db_b.keys() == Keys{1, 3});
  free_the_seat();
  CHECK(final_outcomes() == Strings(3, "committed"));
  CHECK(sql("SELECT taken FROM seats ORDER BY id") == Strings{"11", "2"});
}

TEST_CASE_METHOD(LockedSeat, "a trigger cannot catch the end of its batch's patience", "[batches][B3]") {
  const std::string handler = GENERATE("RETURN NULL", "RAISE 'busy'", "NULL");  // The last one waits again.
  const bool follows_a_failure = GENERATE(false, true);
  CAPTURE(handler, follows_a_failure);
  options.batch_patience = 1s;
  lock_a_seat(Dialect::postgres);
  sql("CREATE FUNCTION take() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN LOOP BEGIN"
      " UPDATE seats SET taken = taken + 1 WHERE id = 0; RETURN NULL;"
      " EXCEPTION WHEN query_canceled OR OTHERS THEN " +
      handler +
      "; END; END LOOP; END $$;"
      "CREATE TRIGGER take AFTER INSERT ON keys FOR EACH ROW EXECUTE FUNCTION take()");
  close_gate();
  if (follows_a_failure) {
    arrive({key(1)});
    arrive({{"host", "INSERT INTO seats VALUES (1, 0)"}});
  }
  const test::Caller& taker = arrive({{"host", "INSERT INTO keys VALUES (1)"}});
  const test::Caller& other = arrive(take(1, 2));
  open_gate();
  CHECK(runs_until([&] { return other.outcome() == "committed"; }, 25s));
  CHECK(taker.outcome() == "waiting");
  free_the_seat();
  final_outcomes();
  CHECK(taker.outcome() == "committed");
  CHECK(sql("SELECT taken FROM seats ORDER BY id") == Strings{"11", "1"});
}

TEST_CASE_METHOD(LockedSeat, "a trigger cannot lift its batch's patience", "[batches][B3]") {
  options.batch_patience = 1s;
  lock_a_seat(Dialect::postgres);
  sql("CREATE FUNCTION lift() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET LOCAL statement_timeout = 0; "
      "RETURN NULL; END';"
      "CREATE TRIGGER lift AFTER INSERT ON keys FOR EACH ROW EXECUTE FUNCTION lift()");
  close_gate();
  arrive({{"host", "INSERT INTO keys VALUES (1)"}, take(0, 1).front()});
  const test::Caller& other = arrive(take(1, 2));
  open_gate();
  CHECK(runs_until([&] { return other.has_ended; }, 25s));
  free_the_seat();
  CHECK(final_outcomes() == Strings(2, "committed"));
}

TEST_CASE_METHOD(Crowd, "a line does not wait for a caller that is stuck, or never resumed",
                 "[batches][B3]") {
  options.batch_patience = 50ms;
  resources = {"b"};
  close_gate();
  manager().run({.batch = true}, [&](Scope& tx) { tx.on(b()).defer("INSERT INTO keys VALUES (1)"); });
  arrive({key(2)});
  manager().run({.batch = true}, [&](Scope& tx) { tx.on(b()).defer("INSERT INTO keys VALUES (3)"); });
  CHECK(db_b.sql.count("keys WHERE key <> 2") == 2);
}

TEST_CASE_METHOD(LockedSeat, "a member that times out before the commit point is left out", "[batches][B4]") {
  lock_a_seat(GENERATE(Dialect::postgres, Dialect::mariadb));
  close_gate();
  const test::Caller& in_line = arrive(take(1, 1), 100ms);
  REQUIRE(runs_until([&] { return in_line.has_ended; }));
  arrive(take(1, 2));
  const test::Caller& on_its_way = arrive(take(1, 3), 2s);
  arrive(take(0, 4));
  open_gate();
  REQUIRE(runs_until([&] { return on_its_way.has_ended; }));
  free_the_seat();
  CHECK(final_outcomes() == Strings{"timed out", "committed", "timed out", "committed"});
  CHECK(db_b.keys() == Keys{2, 4});
  CHECK(sql("SELECT taken FROM seats ORDER BY id") == Strings{"11", "1"});
}

TEST_CASE_METHOD(LockedSeat, "a member's timeout says whether a resource was down", "[batches][outage]") {
  lock_a_seat(GENERATE(Dialect::postgres, Dialect::mariadb));
  test::Relay relay{db_m ? db_m->server.port() : db_a.server.port()};
  if (db_m) manager().add<MariaDb>("host", db_m->url_through(relay.port()));
  if (!db_m) manager().add<Postgres>("host", db_a.url_through(relay.port()));
  const auto outage_of = [&](const test::Caller& caller) {
    REQUIRE(runs_until([&] { return caller.has_ended; }));
    return thrown<TimedOut>([&] { std::rethrow_exception(caller.error); }).cause().outage;
  };
  close_gate();
  CHECK(outage_of(arrive(take(1, 1), 100ms)) == Outage::down);  // It had no turn.

  const bool is_silent = GENERATE(false, true);
  if (is_silent) relay.at("UPDATE seats", test::Relay::Fault::go_silent);
  const test::Caller& member = arrive(take(0, 2), 2s);
  arrive({key(3)});
  open_gate();
  CHECK(outage_of(member) == (is_silent ? Outage::down : Outage::none));
  relay.set_silent(false);
  relay.retarget(db_m ? db_m->server.port() : db_a.server.port());
  free_the_seat();
  CHECK(final_outcomes().back() == "committed");
  close();
}

TEST_CASE_METHOD(Crowd, "a member that is cancelled after the commit point has committed, if its batch has",
                 "[batches][B4]") {
  const bool is_refused = GENERATE(false, true);
  const auto both = [](int number) {
    return std::vector{key(number), Call{"host", "INSERT INTO keys VALUES (?)", {number}}};
  };
  close_gate();
  std::promise<void> cancelled;
  std::atomic<bool> is_deciding = false;
  journal().before_decision = [&](const Decision&) {
    is_deciding = true;
    cancelled.get_future().wait();
    if (is_refused) throw Refusal{std::make_exception_ptr(Declined{})};
  };
  arrive(both(1));
  arrive(both(2));
  open_gate();
  REQUIRE(runs_until([&] { return is_deciding && callers[0].has_ended; }));
  CHECK(manager().shutdown(0ms) == 0);
  cancelled.set_value();
  final_outcomes();
  for (const std::size_t i : {1U, 2U}) {
    if (is_refused) CHECK_THROWS_AS(std::rethrow_exception(callers[i].error), Cancelled);
    if (!is_refused) CHECK(callers[i].outcome() == "committed");
  }
  CHECK(db_a.keys() == (is_refused ? Keys{} : Keys{1, 2}));
  CHECK(db_b.keys() == db_a.keys());
}

TEST_CASE_METHOD(LockedSeat, "members whose coroutines are destroyed do not commit, and keep nothing",
                 "[batches][B4]") {
  lock_a_seat(Dialect::postgres);
  resources.emplace_back("events");
  const auto captured = std::make_shared<int>();
  std::optional<Queue::Session> stale;
  in_each_body = [&](Scope& tx) {
    tx.after_commit([captured] {});
    stale.emplace(tx.on(events()));
  };
  close_gate();
  arrive(take(1, 1));
  arrive(take(0, 2));
  open_gate();
  REQUIRE(runs_until([&] { return db_a.waiting_for("Lock") == 1 && callers[0].has_ended; }));
  loop.reset();
  CHECK(captured.use_count() == 1);
  REQUIRE(eventually([&] { return !batches->attempts().empty(); }));
  free_the_seat();
  close();
  stale.reset();
  CHECK(db_b.keys().empty());
  CHECK(prepared() == 0);
}

TEST_CASE_METHOD(Crowd, "the id in a member's doubt finds its batch", "[batches][B6]") {
  const Call on_a{"host", "INSERT INTO keys VALUES (?)", {1}};
  options.background_recovery = false;
  journal().after_decision = [](const Decision&) { throw ResourceError{"the disk is silent"}; };
  const Call no_row{"host", "DELETE FROM keys WHERE key = 0", {}, Rows{1}};
  CHECK(as_one_batch({{on_a, key(1)}, {key(2)}, {no_row}}) == Strings{"in doubt", "in doubt", "host: rows"});
  const auto doubt = thrown<InDoubt>([&] { std::rethrow_exception(callers[2].error); });
  CHECK(doubt.transaction() == batches->attempts().back().id);
  CHECK(doubt.own_transaction() == callers[2].id);
  CHECK_THAT(doubt.what(), Contains(callers[2].id) && Contains(doubt.transaction()));
  CHECK_THAT(log.text(), Contains("ran the calls of " + callers[1].id + " " + callers[2].id + "\n"));

  close();
  config("[resources.host]\ntype = 'postgres'\nurl = '" + url_a + "'\n");
  CHECK_THAT(command({"show", doubt.transaction()}).out, Contains("a batch") && Contains("commit"));
  CHECK(command({"recover"}).status == 0);
  CHECK(db_a.keys() == Keys{1});
  CHECK(db_b.keys() == Keys{1, 2});
}

TEST_CASE_METHOD(Crowd, "a batch is known for one when its journal is lost", "[batches][B6]") {
  options.background_recovery = false;
  journal().after_decision = [](const Decision&) { throw ResourceError{"the disk is silent"}; };
  const Call no_row{"host", "DELETE FROM keys WHERE key = 0", {}, Rows{1}};
  CHECK(as_one_batch({{key(2)}, {no_row}, {{"host", "INSERT INTO keys VALUES (1)"}}}) ==
        Strings{"in doubt", "host: rows", "in doubt"});
  const std::string batch = batches->attempts().back().id;
  close();
  std::filesystem::remove_all(folder / "journal");
  open();
  close();

  config("[resources.host]\ntype = 'postgres'\nurl = '" + url_a + "'\n");
  CHECK(eventually([&] { return Contains("unknown run").match(command({"status"}).out); }));
  CHECK_THAT(command({"status"}).out, Contains("a batch") && Contains(callers[1].id.substr(4) + ":"));
  CHECK(command({"resolve", batch, "--commit", "--yes"}).status == 0);
  CHECK(db_a.keys() == Keys{1});
  CHECK(db_b.keys() == Keys{2});
}

TEST_CASE_METHOD(test::World, "no manager's name makes its transactions pass for batches", "[batches][B6]") {
  options.name = GENERATE("etl--b1", "etl___b1", "a_rather_long_name");
  open();
  commit(1);
  const std::string id = strand(2, false);
  close();
  config();
  CHECK_THAT(command({"status"}).out, Contains(id) && !Contains("batch"));
  CHECK(command({"recover"}).status == 0);
}

TEST_CASE_METHOD(Crowd, "members go on alone when their batch loses its connection", "[batches]") {
  db_b.sql("CREATE SEQUENCE once");
  const Call cut{"b", "SELECT pg_terminate_backend(pg_backend_pid()) WHERE nextval('once') = 1"};
  CHECK(as_one_batch({{key(1)}, {key(2), cut}, {key(3)}}) == Strings(3, "committed"));
  CHECK(db_b.keys() == Keys{1, 2, 3});
  CHECK(batches->committed_sizes().empty());
}

TEST_CASE_METHOD(test::World, "a nested scope is undone while a worker makes the postponed calls",
                 "[batches]") {
  struct Queueing final : Listener {
    void on_pool(const PoolUse& use) noexcept override {
      if (use.waiting > 0) has_begun.set();
    }
    Event has_begun;
  };
  const auto queueing = std::make_shared<Queueing>();
  options.listener = queueing;
  pool.pool = 1;
  open();
  const Event is_held;
  const Event is_ending;
  auto holder = std::async(std::launch::async, [&] {
    manager().run([&](Scope& tx) {
      insert(tx, a(), 9);
      is_held.set();
      eventually([&] { return is_ending.is_set(); });
    });
  });
  REQUIRE(eventually([&] { return is_held.is_set(); }));

  manager().run({.batch = true}, [&](Scope& outer) {
    outer.on(a()).defer("INSERT INTO keys VALUES (1)");
    // So that the nested scope ends before the worker comes to its call.
    for (int i = 0; i < 500; ++i) outer.on(a()).defer("DELETE FROM keys WHERE key = 0");
    Handoff place = outer.hand_off();
    std::future<void> worker;
    manager().run({.propagation = Propagation::nested}, [&](Scope& tx) {
      tx.on(b()).defer("INSERT INTO keys VALUES (2)");
      worker = std::async(std::launch::async, [&] {
        place.run([&](Scope& own) {
          try {
            own.on(a()).exec("SELECT 1");
          } catch (const IllegalState&) {
            // The nested scope was still open.
          }
        });
      });
      eventually([&] { return queueing->has_begun.is_set(); });
      tx.set_rollback_only();
      is_ending.set();
    });
    worker.get();
  });
  holder.get();
  CHECK(db_a.keys() == Keys{1, 9});
  CHECK(db_b.keys().empty());
}

TEST_CASE_METHOD(test::World, "threads commit in batches on a hot row", "[batches]") {
  const auto batches = std::make_shared<test::BatchLog>();
  options.listener = batches;
  for (test::Database* database : {&db_a, &db_b}) database->sql("INSERT INTO keys VALUES (0)");
  open();
  std::atomic<int> committed = 0;
  std::atomic<int> told = 0;
  const auto transfer = [&](Scope& tx) {
    tx.on(a()).defer(Rows{1}, "UPDATE keys SET key = key + 1 WHERE key < 150");
    tx.on(b()).defer(Rows{1}, "UPDATE keys SET key = key - 1");
    tx.after_commit([&] { ++told; });
  };
  const auto client = [&] {
    for (int i = 0; i < 25; ++i) {
      try {
        manager().run({.retry = {.attempts = 20}, .batch = true}, transfer);
        ++committed;
      } catch (const RolledBack& error) {
        if (!Contains("must change 1").match(error.what())) throw;
      }
    }
  };
  std::array<std::future<void>, 8> clients;
  for (auto& each : clients) each = std::async(std::launch::async, client);
  for (auto& each : clients) each.get();
  CHECK(committed == 150);
  CHECK(told == 150);
  CHECK(db_b.keys() == Keys{-150});
  CHECK_FALSE(batches->committed_sizes().empty());
}
