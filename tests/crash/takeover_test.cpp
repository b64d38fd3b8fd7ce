// Real processes that share a journal.

#include "tests/support/catch.hpp"
#include "tests/support/replication.hpp"
#include "tests/support/world.hpp"

#include <csignal>
#include <list>

using test::Process;
using test::program;

namespace {

struct Fleet : test::World {
  template <class... Servers>
  explicit Fleet(Servers&... servers) : World(servers...) {
    lease = 10s;
  }

  Process& start(const std::string& clients = "2") {
    return banks.emplace_back(
        Strings{program("bank"), "--config", config_of("", false), "--clients", clients, "--seconds", "900"});
  }

  static Strings commits(const Process& bank) { return test::lines_after("committed ", bank.out()); }
  static bool commits_more(const Process& bank, std::size_t more = 1) {
    const std::size_t before = commits(bank).size();
    return eventually([&] { return commits(bank).size() >= before + more; });
  }
  static std::string run_of(const Process& bank) { return commits(bank).back().substr(5, 16); }

  int branches_of(const std::string& run) {
    const std::string rest = "pg_prepared_xacts WHERE gid LIKE '%" + run + "%'";
    return db_a.sql.count(rest) + db_b.sql.count(rest);
  }
  bool has_left_nothing(const std::string& run) {
    const std::string rest = "pg_stat_activity WHERE application_name LIKE '%" + run + "'";
    return db_a.sql.count(rest) + db_b.sql.count(rest) + branches_of(run) == 0;
  }

  void audit(test::Sql& a) {
    std::set<std::string> printed;
    for (Process& bank : banks) {
      bank.kill();
      for (const std::string& id : commits(bank)) printed.insert(id);
    }
    const test::Finished recovery = command({"recover", "--wait", "10"});
    INFO(recovery.out << recovery.err);
    CHECK(recovery.status == 0);
    CHECK(a.count("pg_prepared_xacts") + db_b.sql.count("pg_prepared_xacts") == 0);
    const Strings ids = a("SELECT id FROM transfers ORDER BY id");
    CHECK((ids == db_b.sql("SELECT id FROM transfers ORDER BY id")));
    CHECK(std::includes(ids.begin(), ids.end(), printed.begin(), printed.end()));
  }

  std::list<Process> banks;
};

void require_synchronous(test::Sql& primary) {
  primary("ALTER SYSTEM SET synchronous_standby_names = 'standby'");
  primary("SELECT pg_reload_conf()");
  REQUIRE(eventually([&] { return primary.count("pg_stat_replication WHERE sync_state = 'sync'") == 1; }));
}

std::string url_of_both(const test::Database& database, const test::Server& standby) {
  return "postgresql://postgres@127.0.0.1:" + std::to_string(database.server.port()) +
         ",127.0.0.1:" + std::to_string(standby.port()) + "/" + database.name;
}

}  // namespace

TEST_CASE_METHOD(Fleet, "one of three instances is killed for good, 30 times, and the others free its locks",
                 "[takeover]") {
  start("1");
  start("1");
  int stranded = 0;
  troth::Duration longest{};
  for (int round = 0; round < 30; ++round) {
    CAPTURE(round);
    Process& victim = start("4");
    REQUIRE(commits_more(victim, 5 + static_cast<std::size_t>(round)));
    victim.kill();
    const auto killed_at = std::chrono::steady_clock::now();
    stranded += branches_of(run_of(victim));
    REQUIRE(eventually([&] { return has_left_nothing(run_of(victim)); }));
    longest = std::max(
        longest, std::chrono::duration_cast<troth::Duration>(std::chrono::steady_clock::now() - killed_at));
  }
  WARN("the longest takeover took " << longest.count() << " ms, and " << stranded
                                    << " branches were stranded");
  CHECK(stranded > 0);
  CHECK(eventually([&] { return db_a.sql.count("troth_runs") == 2; }));
  audit(db_a.sql);
}

TEST_CASE_METHOD(Fleet,
                 "a frozen instance loses its locks after the lease, splits nothing, and commits again",
                 "[takeover]") {
  lease = 2s;
  start("1");
  Process& sleeper = start("8");
  for (int stranded = 0; stranded < 2;) {
    REQUIRE(commits_more(sleeper, 20));
    const std::string run = run_of(sleeper);
    sleeper.signal(SIGSTOP);
    REQUIRE(sleeper.wait_until_stopped());
    stranded += branches_of(run) > 0 ? 1 : 0;
    REQUIRE(eventually([&] { return has_left_nothing(run); }));
    sleeper.signal(SIGCONT);
    REQUIRE(eventually([&] { return run_of(sleeper) != run; }));
  }
  audit(db_a.sql);
}

TEST_CASE_METHOD(Fleet, "an instance that is frozen at any step is told what the survivor did",
                 "[takeover]") {
  const auto [kind, point, outcome] = GENERATE(table<std::string, std::string, std::string>({
      {"two-phase", "before commit_with_decision", "rolled back"},
      {"two-phase", "after commit_with_decision", "committed"},
      {"elsewhere", "before record_decision", "rolled back"},
      {"elsewhere", "after record_decision", "committed"},
  }));
  CAPTURE(point);
  lease = 1s;
  Process sleeper{{"TROTH_STOP_AT=" + point, program("subject"), config_of("sleeper", true), kind}};
  REQUIRE(sleeper.wait_until_stopped());
  open();
  REQUIRE(eventually([&] { return prepared() == 0; }));
  // Its queue is its own. The survivor has one of the same name, and must keep the decision.
  CHECK(manager().recover().unfinished.size() == (outcome == "committed" ? 1 : 0));
  CHECK(drain().empty());

  sleeper.signal(SIGCONT);
  REQUIRE(eventually([&] { return !sleeper.is_running(); }));
  CHECK(sleeper.out() == outcome);
  CHECK(db_b.keys().size() == (outcome == "committed" ? 1 : 0));
  CHECK(db_a.keys() == (kind == "two-phase" ? db_b.keys() : Keys{}));
  const test::Finished messages =
      test::run({program("bank"), "--config", config_of("sleeper", true), "--drain"});
  CHECK(messages.out == (outcome == "committed" ? "received 1\n" : ""));
  CHECK(manager().recover().clean());
}

TEST_CASE_METHOD(Fleet, "abort is not presumed while a dead instance's commit can still arrive",
                 "[takeover]") {
  // A survivor that may not end the session has to wait for it.
  db_a.sql(
      "DO $$ BEGIN CREATE ROLE other LOGIN; EXCEPTION WHEN duplicate_object THEN END $$;"
      "CREATE FUNCTION stall() RETURNS trigger AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END' "
      "LANGUAGE plpgsql;"
      "CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION "
      "stall();"
      "SELECT pg_advisory_lock(1)");
  Process victim{{program("subject"), config(), "two-phase"}};
  REQUIRE(eventually([&] { return db_a.waiting_for("advisory") == 1; }));
  victim.kill();
  const bool may_end_it = GENERATE(false, true);
  db_a.sql("GRANT USAGE ON SCHEMA public TO other; GRANT ALL ON ALL TABLES IN SCHEMA public TO other");
  if (!may_end_it) url_a += "?user=other";
  config();
  REQUIRE(eventually(
      [&] { return db_a.sql.count("pg_stat_activity WHERE application_name LIKE 'journal%'") == 0; }));

  CHECK(command({"recover"}).status == (may_end_it ? 0 : 1));
  CHECK(prepared() == (may_end_it ? 0 : 1));
  db_a.sql("SELECT pg_advisory_unlock(1)");
  CHECK(command({"recover", "--wait", "10"}).status == 0);
  CHECK(keys() == (may_end_it ? Keys{} : Keys{1}));
}

TEST_CASE("the journal's primary is killed under load, and its synchronous standby is promoted",
          "[takeover][P14]") {
  test::PostgresServer primary;
  Fleet fleet{primary};
  test::PostgresServer standby{{"--standby-of", std::to_string(primary.port())}};
  require_synchronous(fleet.db_a.sql);
  fleet.url_a = url_of_both(fleet.db_a, standby);
  for (int i = 0; i < 3; ++i) REQUIRE(Fleet::commits_more(fleet.start("4"), 10));
  CHECK_THAT(fleet.command({"doctor"}).out, Contains("wait for a synchronous standby"));

  primary.tell("crash");
  fleet.banks.front().kill();
  standby.tell("promote");
  CHECK(Fleet::commits_more(fleet.banks.back(), 30));
  test::Sql promoted{fleet.db_a.url_through(standby.port())};
  fleet.audit(promoted);
}

TEST_CASE("a decision that the standby has not confirmed commits nothing else", "[takeover][P14]") {
  test::PostgresServer primary;
  Fleet fleet{primary};
  test::PostgresServer standby{{"--standby-of", std::to_string(primary.port())}};
  require_synchronous(fleet.db_a.sql);
  fleet.url_a += "?options=-csynchronous_commit%3Dlocal";
  fleet.commit(1);
  standby.tell("crash");

  std::jthread canceller{[&](const std::stop_token& stop) {
    test::Sql sql{fleet.db_a.url()};
    eventually([&] {
      sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
      return stop.stop_requested();
    });
  }};
  CHECK_THROWS_AS(fleet.commit(2), troth::InDoubt);
  CHECK(fleet.db_b.keys() == Keys{1});
  CHECK_THAT(message_of<troth::RolledBack>([&] { fleet.commit(3); }), Contains("standby"));
  CHECK(fleet.db_b.prepared().size() == 1);

  canceller = {};
  standby.tell("start");
  CHECK(eventually([&] { return fleet.db_b.keys() == Keys{1, 2}; }));
  fleet.close();
}

TEST_CASE("after a failover to an asynchronous standby, nothing is presumed", "[takeover][C15]") {
  test::PostgresServer primary;
  Fleet fleet{primary};
  test::PostgresServer standby{{"--standby-of", std::to_string(primary.port())}};
  test::Sql replica{fleet.db_a.url_through(standby.port())};
  fleet.url_a = url_of_both(fleet.db_a, standby);
  Process victim{{"TROTH_STOP_AT=before record_decision", program("subject"), fleet.config(), "elsewhere"}};
  REQUIRE(victim.wait_until_stopped());
  CHECK_THAT(fleet.command({"doctor"}).out, Contains("replication is asynchronous"));
  test::await_replay(fleet.db_a.sql, replica);
  victim.kill();
  primary.tell("crash");
  standby.tell("promote");

  const test::Finished recovery = fleet.command({"recover"});
  CHECK(recovery.status == 1);
  CHECK_THAT(recovery.out, Contains("uncertain"));
  CHECK(fleet.db_b.prepared().size() == 1);
  CHECK(fleet.command({"confirm-move", "--yes"}).status == 0);
  CHECK(fleet.db_b.prepared().empty());
}
