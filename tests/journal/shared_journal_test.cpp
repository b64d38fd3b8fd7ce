#include "tests/support/catch.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/world.hpp"

#include <troth/postgres_journal.hpp>

#include <future>

using namespace troth;
using Fault = test::Relay::Fault;

namespace {

struct Sharing : test::World {
  Sharing() { lease = 10s; }
  ~Sharing() { close(); }

  /// "a" does not write, so the decision goes through the journal's own connections.
  void write_elsewhere(Scope& tx, int key) {
    insert(tx, b(), key);
    tx.on(events()).send("keys", std::to_string(key));
  }
  bool commits_again(int key) {
    return eventually([&] {
      try {
        commit(key);
        return true;
      } catch (const std::exception&) {
        return false;
      }
    });
  }

  /// As a survivor does.
  void fence_all() {
    db_a.sql("UPDATE troth_runs SET fenced_at = now() - interval '1 day'; DELETE FROM troth_gates");
  }

  test::Relay to_a{db_a.server.port()};
};

}  // namespace

TEST_CASE_METHOD(Sharing, "the decision rides in the commit of the journal's own resource", "[shared]") {
  url_a = db_a.url_through(to_a.port());
  db_a.sql(
      "CREATE FUNCTION check_sync() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN"
      " ASSERT current_setting('synchronous_commit') = 'on'; RETURN NULL; END $$");
  url_a += "?options=-csynchronous_commit%3Doff";
  open();
  db_a.sql(
      "CREATE CONSTRAINT TRIGGER sync AFTER INSERT ON troth_decisions INITIALLY DEFERRED FOR EACH ROW "
      "EXECUTE FUNCTION check_sync()");
  const Isolation isolation = GENERATE(Isolation::server_default, Isolation::serializable);
  manager().run({.isolation = isolation}, [&](Scope& tx) {
    tx.on(a()).exec("SET LOCAL search_path = pg_catalog");
    tx.on(a()).defer(Rows{1}, "INSERT INTO public.keys VALUES (1)");
    manager().run({.propagation = Propagation::nested}, [&](Scope& inner) {
      inner.on(a()).exec("INSERT INTO public.keys VALUES (9)");
      inner.set_rollback_only();
    });
    write_elsewhere(tx, 1);
  });
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("TABLE keys");
    write_elsewhere(tx, 2);
  });
  CHECK_THAT(to_a.take_requests(), !Contains("PREPARE TRANSACTION"));
  CHECK(db_a.keys() == Keys{1});
  CHECK(db_b.keys() == Keys{1, 2});
  CHECK(drain() == Keys{1, 2});
  CHECK(eventually([&] { return db_a.sql.count("troth_decisions") == 0; }));
  close();
  CHECK(db_a.sql.count("troth_runs") + db_a.sql.count("troth_gates") == 0);
}

TEST_CASE_METHOD(Sharing, "a branch that has changed its role is prepared instead", "[shared]") {
  db_a.sql("GRANT USAGE ON SCHEMA public TO pg_monitor; GRANT ALL ON keys TO pg_monitor");
  manager().run([&](Scope& tx) {
    tx.on(a()).exec("SET LOCAL ROLE pg_monitor");
    write(tx, 1);
  });
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Sharing, "a failure of the carrying branch rolls back the others", "[shared][P9]") {
  db_a.sql("CREATE TABLE late (key int UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  const auto outcome = thrown<RolledBack>([&] {
    manager().run([&](Scope& tx) {
      write(tx, 1);
      tx.on(a()).exec("INSERT INTO late VALUES (1), (1)");
    });
  });
  CHECK(outcome.cause().code == "23505");
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    write_elsewhere(tx, 2);
    tx.on(a()).defer(Rows{2}, "INSERT INTO keys VALUES (2)");
  }),
                  RolledBack);
  CHECK(prepared() + keys().size() == 0);
}

TEST_CASE_METHOD(Sharing, "a decision whose request or reply is lost is settled by looking", "[shared]") {
  url_a = db_a.url_through(to_a.port());
  const bool rides = GENERATE(true, false);
  const Fault fault = GENERATE(Fault::lose_reply, Fault::lose_request);
  open();
  to_a.at(".troth_decisions VALUES", fault);
  const auto transfer = [&] {
    manager().run([&](Scope& tx) { rides ? write(tx, 1) : write_elsewhere(tx, 1); });
  };
  if (fault == Fault::lose_reply) {
    transfer();
  } else {
    CHECK_THROWS_AS(transfer(), RolledBack);
  }
  CHECK(prepared() == 0);
  CHECK(db_b.keys() == (fault == Fault::lose_reply ? Keys{1} : Keys{}));
  CHECK(drain() == db_b.keys());
}

TEST_CASE_METHOD(Sharing, "a missing decision of a fenced run is in doubt, not rolled back",
                 "[shared][C17]") {
  url_a = db_a.url_through(to_a.port());
  open();
  // The trigger stands for a survivor that acts between the commit and its owner's look.
  db_a.sql(
      "CREATE FUNCTION survive() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN DELETE FROM troth_decisions;"
      " DELETE FROM troth_gates; RETURN NULL; END $$;"
      "CREATE TRIGGER survive AFTER INSERT ON troth_decisions FOR EACH ROW EXECUTE FUNCTION survive()");
  to_a.at(".troth_decisions VALUES", Fault::lose_reply);
  CHECK_THROWS_AS(manager().run([&](Scope& tx) { write_elsewhere(tx, 1); }), InDoubt);
}

TEST_CASE_METHOD(Sharing, "a fenced run decides nothing, says so, and goes on as a new run", "[shared]") {
  const bool rides = GENERATE(true, false);
  const Isolation isolation = GENERATE(Isolation::read_committed, Isolation::repeatable_read);
  commit(0);
  const auto outcome = thrown<RolledBack>([&] {
    manager().run({.isolation = isolation}, [&](Scope& tx) {
      rides ? write(tx, 1) : write_elsewhere(tx, 1);
      // Only the gates, so that nothing but the decision's own check can stop it.
      db_a.sql("DELETE FROM troth_gates");
    });
  });
  CHECK(outcome.retryable());
  fence_all();
  CHECK(commits_again(2));
  CHECK(keys() == Keys{0, 2});
  CHECK_THAT(log.text(), Contains("goes on as run"));
  CHECK(eventually([&] { return manager().recover().instances.value().size() == 1; }));
}

TEST_CASE_METHOD(Sharing,
                 "while the journal is unreachable, two-phase commits are refused before they prepare",
                 "[shared]") {
  url_a = db_a.url_through(to_a.port());
  if (GENERATE(false, true)) open();
  to_a.retarget(1);
  const auto transfer = [&] { manager().run([&](Scope& tx) { write_elsewhere(tx, 1); }); };
  static_cast<void>(manager());
  REQUIRE(eventually([&] { return Contains("refused for now").match(log.text()); }));
  db_b.sql(
      "CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'prepared'; END $$;"
      "CREATE CONSTRAINT TRIGGER tell AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "tell()");
  CHECK_THAT(message_of<RolledBack>(transfer), Contains("the journal does not answer"));
  db_b.sql("DROP TRIGGER tell ON keys");
  manager().run([&](Scope& tx) { tx.on(events()).send("other", "one phase"); });

  to_a.retarget(db_a.server.port());
  CHECK(commits_again(2));
  CHECK(keys() == Keys{2});
}

TEST_CASE_METHOD(Sharing, "instances start at once, and applications of other names keep apart", "[shared]") {
  const auto start = [&](const char* name) { return Manager{{.name = name}, postgres_journal(url_a)}; };
  std::vector<std::future<Manager>> starting;
  for (const char* name : {"shop", "shop", "shop", "shop2", "shop2", "o'brien"})
    starting.push_back(std::async(std::launch::async, start, name));
  std::vector<Manager> managers;
  managers.reserve(starting.size());
  for (auto& each : starting) managers.push_back(each.get());
  CHECK(managers[0].status().instances.value().size() == 3);
  CHECK(managers[3].status().instances.value().size() == 2);
  CHECK(managers[5].status().instances.value().size() == 1);

  db_a.sql("UPDATE troth_journal_version SET version = 3");
  CHECK_THAT(message_of<ConfigError>([&] { start("shop"); }), Contains("format version 3"));
}

TEST_CASE_METHOD(Sharing, "a role that may not create tables is told what to do, and that works",
                 "[shared]") {
  db_a.sql(
      "DO $$ BEGIN CREATE ROLE modest LOGIN; EXCEPTION WHEN duplicate_object THEN END $$; GRANT USAGE ON "
      "SCHEMA public TO modest");
  url_a += "?user=modest";
  CHECK_THAT(message_of<ConfigError>([&] { open(); }), Contains("troth schema"));
  CHECK(command({"status"}).status == 2);
  CHECK_THAT(command({"doctor"}).out, Contains("no tables yet"));

  db_a.sql(command({"schema"}).out);
  db_a.sql("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO modest");
  commit(1);
  CHECK(keys() == Keys{1});
  const test::Finished status = command({"status"});
  CHECK(status.status == 0);
  CHECK_THAT(status.out, Contains("INSTANCE") && Contains("alive"));
  CHECK(command({"doctor"}).status == 0);
}

TEST_CASE_METHOD(Sharing, "another machine sees and clears the heuristic outcome of a living instance",
                 "[shared]") {
  db_a.sql(
      "CREATE FUNCTION stall() RETURNS trigger AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END' "
      "LANGUAGE plpgsql;"
      "CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "stall();"
      "SELECT pg_advisory_lock(1)");
  open();
  auto client =
      std::async(std::launch::async, [&] { return thrown<Heuristic>([&] { commit(1); }).transaction(); });
  REQUIRE(eventually([&] { return db_a.waiting_for("advisory") == 1; }));
  CHECK(command({"recover"}).status == 0);
  db_b.sql("ROLLBACK PREPARED '" + db_b.prepared().at(0) + "'");
  db_a.sql("SELECT pg_advisory_unlock(1)");
  const std::string id = client.get();

  const test::Finished status = command({"status"});
  CHECK(status.status == 1);
  CHECK_THAT(status.out, Contains("heuristic") && Contains("a: committed, b: rolled back"));
  CHECK(command({"forget", id, "--yes"}).status == 0);
  CHECK_THAT(command({"history"}).out, Contains(id));
  CHECK(manager().recover().clean());
  CHECK(eventually([&] { return db_a.sql.count("troth_decisions") == 0; }));
}

TEST_CASE_METHOD(Sharing, "another instance rolls back a branch that its living owner cannot reach",
                 "[shared]") {
  test::Relay to_b{db_b.server.port()};
  url_b = db_b.url_through(to_b.port());
  options.background_recovery = false;  // Its connection would be at hand.
  commit(0);
  Manager peer{options, postgres_journal(url_a, {"a"})};
  peer.add<Postgres>("b", db_b.url());

  if (GENERATE(true, false)) {
    to_b.at("PREPARE TRANSACTION", Fault::lose_reply);
  } else {
    // The commit that carries the decision is refused.
    db_a.sql(
        "CREATE FUNCTION balk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE check_violation; END';"
        "CREATE CONSTRAINT TRIGGER balk AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE "
        "FUNCTION balk()");
    to_b.at("ROLLBACK PREPARED", Fault::cut);
  }
  to_b.set_closed(true);
  CHECK_THROWS_AS(commit(1), RolledBack);
  REQUIRE(db_b.prepared().size() == 1);
  CHECK(eventually([&] { return peer.recover().clean() && db_b.prepared().empty(); }));

  to_b.set_closed(false);
  CHECK(eventually([&] { return manager().recover().clean() && db_a.sql.count("troth_decisions") == 0; }));
  CHECK(keys() == Keys{0});
  close();
}
