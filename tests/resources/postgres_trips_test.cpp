#include "tests/support/catch.hpp"
#include "tests/support/faulty_disk.hpp"
#include "tests/support/propagations.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <barrier>
#include <future>

using namespace troth;
using test::World;

namespace {

const char* const add_key = "INSERT INTO keys VALUES ($1)";

struct Counted : test::FaultyDisk, World {
  Counted() {
    url_a = db_a.url_through(to_a.port());
    url_b = db_b.url_through(to_b.port());
    options.background_recovery = false;
    options.deadlock_timeout = 1h;
    commit(0);
  }
  ~Counted() { close(); }

  /// The round trips to a and to b, and the journal's syncs.
  template <class Body>
  Keys cost_of(Body body) {
    const Keys before{to_a.round_trips(), to_b.round_trips(), log_syncs("/journal/")};
    manager().run({.isolation = Isolation::repeatable_read}, body);
    return {to_a.round_trips() - before[0], to_b.round_trips() - before[1],
            log_syncs("/journal/") - before[2]};
  }

  test::Relay to_a{db_a.server.port()};
  test::Relay to_b{db_b.server.port()};
};

}  // namespace

TEST_CASE_METHOD(Counted, "no round trip or sync is wasted", "[trips]") {
  CHECK(cost_of([&](Scope& tx) {
          manager().run(nested, [&](Scope& inner) { insert(inner, a(), 1); });
          insert(tx, b(), 1);
        }) == Keys{3, 3, 1});
  CHECK(cost_of([&](Scope& tx) {
          tx.on(a()).defer(Rows{1}, add_key, 2);
          tx.on(b()).defer(add_key, 2);
        }) == Keys{2, 2, 1});
  CHECK(cost_of([&](Scope& tx) { insert(tx, a(), 3); }) == Keys{2, 0, 0});
  CHECK(cost_of([&](Scope& tx) {
          tx.on(a()).defer(add_key, 4);
          tx.on(b()).exec("SELECT 1");
        }) == Keys{2, 2, 0});
  CHECK(db_a.keys() == Keys{0, 1, 2, 3, 4});
  CHECK_THAT(to_a.take_requests(), Contains(add_key));
  commit(5);
  CHECK_THAT(to_a.take_requests(), !Contains(add_key) && !Contains("pg_current_xact_id"));
}

TEST_CASE_METHOD(Counted, "both servers get each phase before either has answered", "[trips]") {
  pool.reply_timeout = 1h;
  open();
  commit(1);
  const char* const phase = GENERATE("PREPARE TRANSACTION", "COMMIT PREPARED");
  to_a.at(phase, test::Relay::Fault::go_silent);
  to_b.take_requests();
  auto client = std::async(std::launch::async, [&] { manager().run([&](Scope& tx) { write(tx, 2); }); });
  CHECK(eventually([&] { return Contains(phase).match(to_b.take_requests()); }));
  to_a.retarget(db_a.server.port());
  to_a.set_silent(false);
  client.wait();
}

TEST_CASE_METHOD(test::FaultyDisk, "decisions that wait together share one sync, and to forget takes none",
                 "[trips]") {
  const test::TemporaryFolder folder;
  const auto journal = rocksdb_journal(folder.path());
  const int before = log_syncs("");
  const std::vector<Decision> decisions(100);
  std::vector<Task<>> writes;
  writes.reserve(decisions.size());
  for (const Decision& decision : decisions) writes.push_back(journal->record(decision));
  block_on(all(std::move(writes)));
  journal->forget(decisions[0].transaction);
  CHECK(block_on(journal->decisions()).empty());
  CHECK(log_syncs("") - before == 1);
}

TEST_CASE_METHOD(World, "the statement cache is bounded, and survives a schema change", "[trips]") {
  pool = {.pool = 1, .statement_cache = 8};
  const auto use = [&](int key) {
    return manager().run([&](Scope& tx) {
      const auto first = tx.on(a()).exec("SELECT * FROM keys WHERE key = $1", key).columns();
      insert(tx, a(), key);
      return Keys{static_cast<int>(first), static_cast<int>(tx.on(a()).exec("TABLE keys").columns())};
    });
  };
  for (int key = 1; key <= 2; ++key) CHECK(use(key) == Keys{1, 1});
  db_a.sql("ALTER TABLE keys ADD note text");
  CHECK(use(3) == Keys{2, 2});
  db_a.sql("ALTER TABLE keys ALTER key TYPE text");
  CHECK(use(4) == Keys{2, 2});
  db_a.sql("CREATE TYPE old AS ENUM ('x'); CREATE TABLE moods (mood old)");
  const auto add_moods = [&] {
    manager().run([&](Scope& tx) {
      for (int i = 0; i < 20; ++i) tx.on(a()).defer(Rows{1}, "INSERT INTO moods VALUES ($1)", "x");
    });
  };
  for (int i = 0; i < 3; ++i) add_moods();
  db_a.sql("ALTER TABLE moods ALTER mood TYPE text; DROP TYPE old");
  add_moods();
  CHECK(db_a.sql.count("moods") == 80);
  manager().run([&](Scope& tx) { tx.on(a()).exec("DEALLOCATE ALL"); });
  CHECK(use(5) == Keys{2, 2});

  for (int i = 0; i < 30; ++i) {
    manager().run([&](Scope& tx) {
      CHECK(tx.on(a())
                .exec("SELECT count(*), " + std::to_string(i) + " FROM pg_prepared_statements")[0][0]
                .as<int>() <= 8);
    });
  }
  CHECK_THROWS_AS(manager().run([&](Scope& tx) { tx.on(a()).exec("SELECT nonsense"); }),
                  pqxx::undefined_column);
}

TEST_CASE_METHOD(World, "deferred statements keep their order with reads and savepoints", "[trips]") {
  manager().run([&](Scope& tx) {
    tx.on(a()).defer(add_key, 1);
    manager().run(nested, [&](Scope& inner) {
      inner.on(a()).defer(add_key, 2);
      CHECK(inner.on(a()).exec("TABLE keys").size() == 2);
      inner.on(a()).defer(add_key, 3);
      inner.on(b()).defer(add_key, 3);
      inner.set_rollback_only();
    });
    manager().run(nested, [&](Scope& inner) { inner.on(a()).defer(add_key, 4); });
    tx.on(b()).defer("SET application_name = 'mine'");
    tx.on(b()).defer(add_key, 5);
    journal().before_decision = [&](const Decision&) {
      CHECK(db_b.sql.count("pg_stat_activity WHERE application_name = 'mine'") == 0);
    };
  });
  db_b.kill_troth_sessions();
  manager().run([&](Scope& tx) {
    tx.on(a()).defer(add_key, 6);
    tx.on(b()).defer(add_key, 6);
  });
  CHECK(db_a.keys() == Keys{1, 4, 6});
  CHECK(db_b.keys() == Keys{5, 6});
}

TEST_CASE_METHOD(
    World, "a deferred statement that fails, or changes other rows than stated, is a no vote that names it",
    "[trips]") {
  const bool is_alone = GENERATE(false, true);
  const std::string sql = GENERATE("INSERT INTO keys VALUES (1), (1)", "UPDATE keys SET key = 2",
                                   "INSERT INTO keys VALUES (1), (2)");
  CHECK_THAT(message_of<RolledBack>([&] {
               manager().run([&](Scope& tx) {
                 if (!is_alone) insert(tx, a(), 1);
                 tx.on(b()).defer(Rows{1}, sql);
               });
             }),
             Contains("deferred statement \"" + sql + "\""));
  CHECK(prepared() == 0);
  CHECK(keys().empty());
}

TEST_CASE_METHOD(World, "deferred statements that lock in opposite order are parted, and retried",
                 "[trips]") {
  open();
  std::barrier both{2};
  std::atomic<int> attempts = 0;
  db_a.sql("INSERT INTO keys VALUES (0)");
  db_b.sql("INSERT INTO keys VALUES (0)");
  const auto client = [&](Postgres* first, Postgres* second) {
    manager().run({.retry = {.attempts = 5}}, [&](Scope& tx) {
      tx.on(*first).exec("UPDATE keys SET key = key + 1");
      if (++attempts <= 2) both.arrive_and_wait();
      tx.on(*second).defer(Rows{1}, "UPDATE keys SET key = key + 1");
    });
  };
  auto other = std::async(std::launch::async, client, &a(), &b());
  client(&b(), &a());
  other.get();
  CHECK(attempts > 2);
  CHECK(db_a.keys() == Keys{2});
  CHECK(db_b.keys() == Keys{2});
}
