#include "tests/support/catch.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <csignal>
#include <future>

using namespace troth;
using test::PostgresServer;
using test::Relay;
using test::World;
using Fault = Relay::Fault;

namespace {

struct BehindRelay : World {
  explicit BehindRelay(PostgresServer& server = PostgresServer::shared(1))
      : World(PostgresServer::shared(0), server) {
    url_b = db_b.url_through(relay.port());
  }
  ~BehindRelay() { close(); }
  void commit_alone(int key) {
    manager().run([&](Scope& tx) { insert(tx, b(), key); });
  }

  Relay relay{db_b.server.port()};
};

std::string quoted_xid(const std::string& transaction, const char* resource) {
  return "'troth1:" + transaction + ":" + resource + "'";
}

}  // namespace

TEST_CASE_METHOD(World, "what cannot be prepared rolls back everywhere, and works alone", "[faults][P7]") {
  const std::string sql = GENERATE("CREATE TEMP TABLE t ()", "LISTEN x", "NOTIFY x",
                                   "DECLARE c CURSOR WITH HOLD FOR SELECT 1", "SELECT pg_export_snapshot()");
  const auto body = [&](Scope& tx) {
    tx.on(a()).exec(sql);
    insert(tx, a(), 1);
  };
  CHECK_THAT(message_of<RolledBack>([&] {
               manager().run([&](Scope& tx) {
                 body(tx);
                 insert(tx, b(), 1);
               });
             }),
             Contains("resource \"a\" could not prepare") && Contains("cannot PREPARE"));
  CHECK(keys().empty());
  manager().run(body);
  CHECK(db_a.keys() == Keys{1});
}

TEST_CASE_METHOD(BehindRelay, "a one-phase commit whose reply or request is lost is settled by asking",
                 "[faults][P11]") {
  relay.at("COMMIT", Fault::lose_reply);
  commit_alone(1);
  relay.at("COMMIT", Fault::lose_request);
  CHECK_THROWS_AS(commit_alone(2), RolledBack);
  commit_alone(2);
  CHECK(db_b.keys() == Keys{1, 2});
}

TEST_CASE("after a crash, a reused transaction id is not believed", "[faults][P11]") {
  PostgresServer fragile{{"wal_writer_delay=10s"}};
  BehindRelay world{fragile};
  const bool only_a_backend = GENERATE(false, true);
  CHECK_THROWS_AS(world.manager().run([&](Scope& tx) {
    World::insert(tx, world.b(), 1);
    if (only_a_backend) {
      ::kill(tx.on(world.b()).exec("SELECT pg_backend_pid()")[0][0].as<int>(), SIGKILL);
      REQUIRE(eventually([&] {
        const std::string log = test::read_file(fragile.folder() / "server.log");
        return log.find("ready to accept", log.find("reinitializing")) != std::string::npos;
      }));
    } else {
      fragile.tell("crash");
      fragile.tell("start");
    }
    for (int key = 100; key < 110; ++key)
      world.db_b.sql("INSERT INTO keys VALUES (" + std::to_string(key) + ")");
  }),
                  InDoubt);
  CHECK(world.db_b.sql.count("keys WHERE key = 1") == 0);
}

TEST_CASE_METHOD(BehindRelay, "a branch that Troth committed earlier is no heuristic", "[faults][P12]") {
  relay.at("COMMIT PREPARED", Fault::lose_reply);
  commit(1);
  CHECK(block_on(journal().decisions()).empty());
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a branch that was rolled back by hand is a heuristic outcome, and stays on record",
                 "[faults][P12]") {
  if (GENERATE(true, false)) {
    journal().after_decision = [&](const Decision& decision) {
      if (!db_b.prepared().empty())
        db_b.sql("ROLLBACK PREPARED " + quoted_xid(to_string(decision.transaction), "b"));
    };
    CHECK(thrown<Heuristic>([&] { commit(1); }).cause().resource == "b");
  } else {
    db_b.sql("ROLLBACK PREPARED " + quoted_xid(strand(1, true), "b"));
    manager().recover();
  }
  close();
  const auto decisions = block_on(rocksdb_journal(folder / "journal")->decisions());
  REQUIRE(decisions.size() == 1);
  CHECK(decisions[0].participants[0].ending == Ending::committed);
  CHECK(decisions[0].participants[1].ending == Ending::rolled_back);
  const test::Finished status = command({"status"});
  CHECK(status.status == 1);
  CHECK_THAT(status.out, Contains("heuristic") && Contains("rolled back"));
}

TEST_CASE_METHOD(World, "a branch that was committed by hand spoils a rollback, and the caller hears of it",
                 "[faults][P12]") {
  journal().before_decision = [&](const Decision& decision) {
    if (decision.intent == Ending::rolled_back) return;
    db_b.sql("COMMIT PREPARED " + quoted_xid(to_string(decision.transaction), "b"));
    throw Refusal{std::make_exception_ptr(Declined{})};
  };
  CHECK_THAT(message_of<Heuristic>([&] { commit(1); }), Contains("was to roll back"));
  open();
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::heuristic);
}

TEST_CASE_METHOD(World, "another server's word does not finish a branch", "[faults][P13]") {
  strand(1, true);
  const test::Database empty{db_a.server};
  url_b = empty.url();
  CHECK_THAT(manager().recover().unfinished.at(0).branches.at(1).detail, Contains("another server"));
  CHECK(drain().empty());
  url_b = db_b.url();
  open();
  CHECK(manager().recover().clean());
  CHECK(keys() == Keys{1});
}

TEST_CASE("a commit counts only when the synchronous standby has it, and a standby's word never does",
          "[faults][P13][P14]") {
  PostgresServer primary;
  BehindRelay world{primary};
  PostgresServer standby{{"--standby-of", std::to_string(primary.port())}};
  test::Sql& sql = world.db_b.sql;
  sql("ALTER SYSTEM SET synchronous_standby_names = 'standby'");
  sql("SELECT pg_reload_conf(); SET synchronous_commit = local");
  REQUIRE(eventually([&] { return sql.count("pg_stat_replication WHERE sync_state = 'sync'") == 1; }));
  const auto cancel_a_wait = [&] {
    REQUIRE(eventually([&] { return world.db_b.waiting_for("SyncRep") > 0; }));
    sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
  };

  std::atomic<bool> is_decided = false;
  world.journal().after_decision = [&](const Decision&) {
    standby.tell("stop");
    is_decided = true;
  };
  auto client = std::async(std::launch::async, [&] { world.commit(1); });
  // The prepare waits for the standby too.
  REQUIRE(eventually([&] { return is_decided.load(); }));
  while (client.wait_for(100ms) != std::future_status::ready) cancel_a_wait();
  client.get();
  CHECK(world.db_b.keys() == Keys{1});
  for (int pass = 0; pass < 3; ++pass) cancel_a_wait();
  CHECK(block_on(world.journal().decisions()).size() == 1);
  CHECK(world.drain().empty());

  auto lone_commit = std::async(std::launch::async, [&] { world.commit_alone(2); });
  while (lone_commit.wait_for(100ms) != std::future_status::ready) cancel_a_wait();
  CHECK_THROWS_AS(lone_commit.get(), InDoubt);

  world.relay.retarget(standby.port());
  standby.tell("start");
  CHECK_THAT(world.manager().recover().resources.at(1).error, Contains("standby"));
  CHECK(block_on(world.journal().decisions()).size() == 1);
  world.relay.retarget(primary.port());
  CHECK(eventually([&] { return world.manager().recover().clean(); }));
  CHECK(world.drain() == Keys{1});
}

TEST_CASE_METHOD(World, "commit, recovery and deadlock detection work through PgBouncer", "[faults][P16]") {
  const test::Server pooler{"pgbouncer-server", {std::to_string(db_b.server.port())}};
  url_b = db_b.url_through(pooler.port());
  strand(1, true);
  strand(2, false);
  CHECK(eventually([&] { return manager().recover().clean(); }));
  std::vector<std::future<void>> clients;
  clients.reserve(4);
  for (int client = 1; client <= 4; ++client) {
    clients.push_back(std::async(std::launch::async, [&, client] {
      for (int i = 0; i < 10; ++i) commit(client * 100 + i);
    }));
  }
  for (auto& client : clients) client.get();
  CHECK_THROWS_AS(manager().run([&](Scope& outer) {
    insert(outer, b(), 3);
    manager().run({.propagation = Propagation::requires_new}, [&](Scope& inner) { insert(inner, b(), 3); });
  }),
                  Deadlock);
  CHECK(keys().size() == 41);
  close();
}

TEST_CASE("a server that was restored to between prepare and commit is not rolled back", "[faults][P18]") {
  PostgresServer restored;
  World world{PostgresServer::shared(0), restored};
  world.journal().after_decision = [&](const Decision&) { restored.tell("backup"); };
  world.commit(1);
  world.journal().after_decision = nullptr;
  restored.tell("restore");
  world.commit(2);

  CHECK(world.manager().recover().unfinished.at(0).verdict == Verdict::uncertain);
  world.open();
  CHECK(!world.manager().recover().clean());
  CHECK(world.db_b.prepared().size() == 1);
}

TEST_CASE("a server that was restored to before the prepare does not pass for done", "[faults][P18]") {
  PostgresServer restored;
  World world{PostgresServer::shared(0), restored};
  restored.tell("backup");
  world.strand(1, true);
  restored.tell("restore");
  const bool id_is_reused = GENERATE(false, true);
  for (int i = 0; id_is_reused && i < 10; ++i) world.db_b.sql("SELECT pg_current_xact_id()");
  CHECK(world.manager().recover().unfinished.size() == 1);
  CHECK(block_on(world.journal().decisions()).size() == 1);
}

TEST_CASE_METHOD(World, "a copied journal commits what it has, presumes nothing, and ends no session",
                 "[faults][C15]") {
  strand(1, true);
  options.background_recovery = false;
  manager().run([&](Scope& tx) {
    insert(tx, a(), 2);
    insert(tx, b(), 2);
  });
  test::fs::copy(folder / "journal", folder / "copy");
  Manager copy{options, rocksdb_journal(folder / "copy")};
  copy.add<Postgres>("a", url_a);
  copy.add<Postgres>("b", url_b);

  journal().after_decision = [](const Decision&) { throw Declined{}; };
  CHECK_THROWS_AS(commit(3), InDoubt);
  manager().run([&](Scope& tx) {
    insert(tx, a(), 4);
    copy.recover();
  });
  CHECK(db_a.keys() == Keys{1, 2, 4});
  close();
  CHECK(eventually([&] { return copy.recover().unfinished.back().verdict == Verdict::uncertain; }));
  CHECK(prepared() == 2);
  CHECK(manager().recover().clean());
  CHECK(db_b.keys() == Keys{1, 2, 3});
}

TEST_CASE_METHOD(BehindRelay, "a silent server hangs no connect, prepare, commit, recovery pass or shutdown",
                 "[faults]") {
  url_b += "?connect_timeout=2";
  pool.reply_timeout = 300ms;
  SECTION("connect") {
    relay.set_silent(true);
    CHECK_THROWS_AS(commit(1), pqxx::broken_connection);
  }
  SECTION("prepare") {
    relay.at("PREPARE TRANSACTION", Fault::go_silent);
    CHECK_THAT(message_of<RolledBack>([&] { commit(1); }), Contains("did not answer in time"));
  }
  SECTION("commit") {
    relay.at("COMMIT PREPARED", Fault::go_silent);
    commit(1);
  }
  SECTION("one-phase commit") {
    relay.at("COMMIT", Fault::go_silent);
    CHECK_THROWS_AS(commit_alone(1), InDoubt);
  }
  manager().run([&](Scope& tx) { tx.on(a()).exec("CREATE TABLE others_go_on ()"); });
  CHECK(!manager().status().resources.at(1).error.empty());
  close();
  relay.set_silent(false);
  CHECK(manager().recover().clean());
  CHECK(keys().size() == db_a.keys().size());
}

TEST_CASE_METHOD(BehindRelay,
                 "too many branches, and too long a backlog, are refused before anything prepares",
                 "[faults]") {
  SECTION("branches") {
    options.max_branches = 2;
    CHECK_THAT(message_of<IllegalState>([&] { commit(1); }), Contains("max_branches"));
  }
  SECTION("backlog") {
    options.max_backlog = 1;
    journal().after_decision = [&](const Decision&) { relay.retarget(1); };
    commit(1);
    journal().after_decision = nullptr;
    const auto avoid_b = [&] {
      manager().run([&](Scope& tx) {
        insert(tx, a(), 2);
        tx.on(events()).send("keys", "2");
      });
    };
    CHECK_THAT(message_of<RolledBack>(avoid_b), Contains("max_backlog"));
    relay.retarget(db_b.server.port());
    CHECK(manager().recover().clean());
    manager().recover();
    avoid_b();
  }
}
