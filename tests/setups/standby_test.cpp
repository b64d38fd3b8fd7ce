// A commit is done only when the synchronous standby has it.

#include "tests/support/relay.hpp"
#include "tests/support/replication.hpp"
#include "tests/support/world.hpp"

#include <troth/outbox.hpp>

#include <future>

using namespace troth;

namespace {

/// The standby is of "a".
struct WithStandby : test::Replicated, test::World {
  WithStandby() : World(primary) {
    url_a = db_a.url_through(relay.port());
    pool.reply_timeout = 500ms;
    db_a.sql("SET synchronous_commit = local");
  }
  ~WithStandby() { close(); }

  /// Waits until a session waits for the standby in a statement of that kind, and gives its process id.
  std::string await_a_wait(const std::string& query) {
    Strings waiting;
    REQUIRE(eventually([&] {
      waiting = db_a.sql("SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query LIKE '" +
                         query + "'");
      return !waiting.empty();
    }));
    return waiting.front();
  }

  test::Relay relay{primary.port()};
};

const Strings weak_settings{"synchronous_commit = local", "synchronous_commit = off",
                            "client_min_messages = error"};

}  // namespace

TEST_CASE_METHOD(WithStandby, "no setting of a database or a transaction lets a commit skip the standby",
                 "[standby]") {
  const bool is_the_default = GENERATE(true, false);
  lose_standby();
  int key = 0;
  for (const std::string& setting : weak_settings) {
    CAPTURE(setting);
    if (is_the_default) db_a.sql("ALTER DATABASE " + db_a.name + " SET " + setting);
    open();
    commit(++key);
    set_synchronous(true);
    const auto weaken = [&](Scope& tx) {
      tx.on(a()).exec(is_the_default ? "SELECT" : "SET LOCAL " + setting);
    };

    CHECK_THROWS_AS(manager().run([&](Scope& tx) {
      weaken(tx);
      insert(tx, a(), ++key);
    }),
                    InDoubt);
    CHECK_THROWS_AS(manager().run([&](Scope& tx) {
      weaken(tx);
      write(tx, ++key);
    }),
                    RolledBack);
    CHECK(db_b.sql.count("keys WHERE key = " + std::to_string(key)) == 0);
    auto alone = std::async(std::launch::async, [&] {
      manager().run({.propagation = Propagation::not_supported}, [&](Scope& tx) { insert(tx, a(), ++key); });
    });
    while (alone.wait_for(50ms) != std::future_status::ready)
      db_a.sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    CHECK_THROWS_AS(alone.get(), InDoubt);

    set_synchronous(false);
    CHECK(eventually([&] { return manager().recover().clean(); }));
    db_a.sql("ALTER DATABASE " + db_a.name + " RESET ALL");
  }
}

TEST_CASE_METHOD(WithStandby, "a decision is kept until the standby has its commit, under any setting",
                 "[standby]") {
  db_a.sql("ALTER DATABASE " + db_a.name + " SET " + GENERATE(from_range(weak_settings)));
  set_synchronous(true);
  journal().after_decision = [&](const Decision&) { lose_standby(); };
  commit(1);
  CHECK(!manager().recover().clean());

  fail_over();
  relay.retarget(standby.port());
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(test::Sql{url_a}.count("keys") == 1);
  CHECK(drain() == Keys{1});
}

TEST_CASE_METHOD(WithStandby, "a shared journal's decision waits for the standby, under any setting",
                 "[standby]") {
  db_a.sql("ALTER DATABASE " + db_a.name + " SET " + GENERATE(from_range(weak_settings)));
  lease = 1min;
  set_synchronous(true);
  commit(0);
  lose_standby();
  auto client = std::async(std::launch::async, [&] { commit(1); });
  db_a.sql("SELECT pg_cancel_backend(" + await_a_wait("COMMIT") + ")");
  // It must now ask again, and until that is answered the other branch must wait.
  CHECK(client.wait_for(1s) == std::future_status::timeout);
  CHECK(db_b.keys() == Keys{0});
  standby.tell("start");
  client.get();
  CHECK(keys() == Keys{0, 1});
}

TEST_CASE_METHOD(WithStandby, "a check of the standby that a crash cuts short proves nothing", "[standby]") {
  pool.reply_timeout = 1min;
  set_synchronous(true);
  lose_standby();
  open();
  auto client = std::async(std::launch::async, [&] { commit(1); });
  db_a.sql("SELECT pg_cancel_backend(" + await_a_wait("PREPARE%") + ")");
  await_a_wait("%pg_logical_emit_message%");
  fail_over();
  CHECK_THROWS_AS(client.get(), RolledBack);
  CHECK(db_b.keys().empty());
}

TEST_CASE_METHOD(WithStandby,
                 "a commit that recovery saw before a failover is not confirmed by another's check",
                 "[standby]") {
  options.background_recovery = false;
  lose_standby();
  strand(1, true);
  open();
  const Decision decision = block_on(journal().decisions()).at(0);
  db_a.sql("COMMIT PREPARED '" + db_a.prepared().at(0) + "'");
  const auto branch = std::ranges::find(decision.participants, "a", &Participant::resource);
  REQUIRE(block_on(a().inquire(*branch)) == Ending::committed);

  fail_over();
  relay.retarget(standby.port());
  journal().after_decision = [&](const Decision&) {
    test::Sql promoted{url_a};
    promoted("COMMIT PREPARED '" + promoted("SELECT gid FROM pg_prepared_xacts").at(0) + "'");
  };
  commit(2);
  CHECK_THAT(message_of<ResourceError>([&] { block_on(a().make_durable()); }), Contains("failed over"));
}

TEST_CASE_METHOD(WithStandby, "a relay whose commit waits for the standby does not hold up the shutdown",
                 "[standby]") {
  pool.reply_timeout = 1h;
  auto& outbox = manager().add<Outbox>("out", a());
  manager().run([&](Scope& tx) { tx.on(outbox).send("topic", "body"); });
  lose_standby();
  std::promise<void> is_offered;
  std::promise<void> may_return;
  outbox.relay_to(callback_sink([&](const OutboxMessage&) {
    is_offered.set_value();
    may_return.get_future().wait();
  }));
  is_offered.get_future().wait();
  set_synchronous(true);
  may_return.set_value();
  await_a_wait("COMMIT");

  auto closing = std::async(std::launch::async, [&] { close(); });
  CHECK(closing.wait_for(25s) == std::future_status::ready);
  set_synchronous(false);
}

TEST_CASE_METHOD(WithStandby, "an old primary that comes back does not speak for the new one's branches",
                 "[standby]") {
  options.background_recovery = false;
  lose_standby();
  fail_over();
  test::PostgresServer second{{"--standby-of", std::to_string(standby.port())}};
  test::Sql promoted{db_a.url_through(standby.port())};
  promoted("ALTER SYSTEM SET synchronous_standby_names = '*'");
  promoted("SELECT pg_reload_conf()");
  REQUIRE(eventually([&] { return promoted.count("pg_stat_replication WHERE sync_state = 'sync'") == 1; }));
  relay.retarget(standby.port());
  strand(1, true);

  primary.tell("start");
  // The branch's id is then in the future, or stands for other work.
  for (int i = GENERATE(0, 10); i > 0; --i) db_a.sql("SELECT pg_current_xact_id()");
  relay.retarget(primary.port());
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::commit);
  CHECK(drain().empty());

  relay.retarget(standby.port());
  CHECK(eventually([&] { return manager().recover().clean(); }));
  CHECK(promoted.count("keys") == 1);
  CHECK(drain() == Keys{1});
  close();
}

TEST_CASE_METHOD(WithStandby, "an outbox holds a message back until the standby has its commit",
                 "[standby]") {
  auto& outbox = manager().add<Outbox>("out", a(), OutboxOptions{.poll_interval = 20ms});
  std::atomic<int> delivered = 0;
  outbox.relay_to(callback_sink([&](const OutboxMessage&) { ++delivered; }));
  const auto send = [&] { manager().run([&](Scope& tx) { tx.on(outbox).send("topic", "body"); }); };
  set_synchronous(true);
  send();
  REQUIRE(eventually([&] { return db_a.sql.count("troth_outbox") == 0; }));

  lose_standby();
  CHECK_THROWS_AS(send(), InDoubt);
  REQUIRE(db_a.sql.count("troth_outbox") == 1);
  REQUIRE(eventually([&] { return delivered > 1 || db_a.waiting_for("SyncRep") > 0; }));
  CHECK(delivered == 1);
  standby.tell("start");
  CHECK(eventually([&] { return delivered == 2; }));
  close();
}

TEST_CASE_METHOD(
    WithStandby,
    "an instance that outlives an asynchronous failover of its journal leaves no sign of its old run",
    "[standby]") {
  lease = 10s;
  commit(1);
  lose_standby();
  fail_over();
  relay.retarget(standby.port());
  REQUIRE(eventually([&] { return Contains("goes on as run").match(log.text()); }));
  config_of("", false);
  CHECK(eventually([&] { return command({"confirm-move", "--yes"}).status == 0; }));
  close();
}

TEST_CASE_METHOD(WithStandby, "a dead run is kept until the standby has the rollback of its branches",
                 "[standby]") {
  options.background_recovery = false;
  set_synchronous(true);
  strand(1, false);
  lose_standby();
  // As the run may have done itself, just before it died.
  db_a.sql("ROLLBACK PREPARED '" + db_a.prepared().at(0) + "'");
  manager().recover();
  close();

  fail_over();
  relay.retarget(standby.port());
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::uncertain);
  close();
}
