// Follows the runbook of docs/operations.md, with the real command.

#include "tests/support/catch.hpp"
#include "tests/support/faulty_disk.hpp"
#include "tests/support/world.hpp"

#include <nlohmann/json.hpp>

#include <csignal>

using namespace troth;
using nlohmann::json;
using test::PostgresServer;
using test::Process;
using test::program;
namespace fs = test::fs;

namespace {

struct Incident : test::World {
  using World::World;

  std::string expect(int status, Strings arguments, const std::string& input = "") {
    const test::Finished result = command(std::move(arguments), input);
    INFO(result.out << result.err);
    REQUIRE(result.status == status);
    return result.out + result.err;
  }
  json first_unfinished() { return json::parse(expect(1, {"status", "--json"}))["unfinished"].at(0); }

  /// Each entry is followed once with the application stopped, and once through its socket.
  void maybe_start_the_application() {
    close();
    options.recovery_interval = 1h;
    if (GENERATE(false, true)) open();
  }
};

}  // namespace

TEST_CASE_METHOD(Incident, "the application crashed", "[runbook]") {
  const std::string decided = strand(1, true);
  const std::string undecided = strand(2, false);
  const std::jthread blocked{
      [url = db_a.url()] { test::Sql{url}("INSERT INTO keys VALUES (1) ON CONFLICT DO NOTHING"); }};
  REQUIRE(eventually([&] { return db_a.waiting_for("Lock") == 1; }));

  const json stuck = json::parse(command({"status", "--json"}).out)["unfinished"][0];
  CHECK(stuck["id"] == decided);
  CHECK(stuck["name"] == "transfer");
  CHECK(stuck["blocked_sessions"] == 1);
  CHECK(stuck["next_step"] == "troth recover");
  for (const std::string& line : test::lines_after("", command({"status"}).out)) CHECK(line.size() <= 80);
  for (const std::string& name : {decided, "troth1:" + decided + ":b", decided.substr(0, 18)}) {
    CHECK_THAT(command({"show", name}).out, Contains("troth1:" + decided + ":events"));
  }
  CHECK_THAT(command({"show", "test-"}).err, Contains("the start of 2 ids"));

  Process other{{program("troth"), "recover", "--config", config()}};
  const std::string told = expect(0, {"recover"});
  CHECK(other.wait() == 0);
  CHECK_THAT(told + other.out(), Contains("Committed 1 transaction:\n  " + decided) &&
                                     Contains("Rolled back 1 transaction:\n  " + undecided));
  expect(0, {"status"});
  CHECK(keys() == Keys{1});
}

TEST_CASE("a database is down", "[runbook]") {
  PostgresServer fragile;
  Incident incident{PostgresServer::shared(0), fragile};
  const std::string id = incident.strand(1, true);
  fragile.tell("crash");
  incident.maybe_start_the_application();
  CHECK_THAT(incident.expect(1, {"recover"}), Contains("bring b back"));

  SECTION("it comes back") {
    Process waiting{{program("troth"), "recover", "--wait", "600", "--config", incident.config()}};
    fragile.tell("start");
    CHECK(waiting.wait() == 0);
  }
  SECTION("it is given up, and comes back after all") {
    const test::Database replacement{PostgresServer::shared(0)};
    incident.expect(1, {"forget", id, "--yes", "--reason", "the disk is gone"});
    incident.close();
    incident.url_b = replacement.url();
    incident.config();
    incident.expect(0, {"status"});
    CHECK_THAT(incident.expect(0, {"show", id}),
               Contains("forgotten by an operator") && Contains("the disk is gone"));
    fragile.tell("start");
    incident.url_b = incident.db_b.url();
    incident.config();
    incident.expect(0, {"recover"});
  }
  incident.expect(0, {"status"});
  CHECK(incident.keys() == Keys{1});
}

TEST_CASE_METHOD(Incident, "the journal is lost or damaged", "[runbook]") {
  const std::string decided = strand(1, true);
  db_a.sql("COMMIT PREPARED 'troth1:" + decided + ":a'");
  const std::string undecided = strand(2, false);
  std::string bytes = test::read_file(test::write_ahead_log(folder / "journal"));
  bytes[20] ^= 1;
  test::write_file(test::write_ahead_log(folder / "journal"), bytes);
  CHECK_THAT(expect(2, {"status"}), Contains("is damaged"));
  CHECK_THAT(expect(2, {"doctor"}), Contains("damaged"));

  fs::rename(folder / "journal", folder / "journal.damaged");
  open();
  maybe_start_the_application();
  CHECK(first_unfinished()["decision"] == "unknown run");
  CHECK_THAT(expect(1, {"resolve", decided, "--commit"}, "n\n"),
             Contains("COMMIT " + decided) && Contains("Nothing was changed"));
  expect(1, {"resolve", decided, "--commit"});
  expect(2, {"resolve", decided, "--yes"});
  CHECK(prepared() == 3);

  expect(1, {"resolve", decided, "--commit", "--reason", "a has\nthe \"row\"\x1b[2J"}, "y\n");
  expect(0, {"resolve", "troth1:" + undecided + ":a", "--rollback", "--yes"});
  expect(0, {"status"});
  CHECK_THAT(expect(0, {"history"}), Contains("resolve --commit") && Contains("a has\\nthe \"row\"\\x1b[2J"));
  const json history = json::parse(expect(0, {"history", "--json"}))["history"];
  CHECK(history.at(0)["why"] == "a has\nthe \"row\"\x1b[2J");
  CHECK(history.at(1)["transaction"] == undecided);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Incident, "doctor notices two resources that are one database", "[runbook]") {
  CHECK_THAT(expect(0, {"doctor"}), !Contains("the same database"));
  url_b = url_a;
  config();
  CHECK_THAT(expect(0, {"doctor"}), Contains("the same database"));
}

TEST_CASE_METHOD(Incident, "a resolve that is interrupted is finished the same way", "[runbook]") {
  const std::string id = strand(1, false);
  fs::remove_all(folder / "journal");
  open();
  close();
  Process resolve{{"TROTH_STOP_AT=after recovery_step", program("troth"), "resolve", id, "--commit", "--yes",
                   "--config", config()}};
  REQUIRE(resolve.wait_until_stopped());
  resolve.kill();
  CHECK_THAT(expect(2, {"resolve", id, "--rollback", "--yes"}), Contains("--force"));
  expect(0, {"recover"});
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Incident, "resolve refuses a live transaction, and goes against the journal only by force",
                 "[runbook]") {
  journal().before_decision = [&](const Decision& decision) {
    CHECK_THAT(command({"resolve", to_string(decision.transaction), "--rollback", "--yes", "--force"}).err,
               Contains("still running"));
  };
  commit(1);
  const std::string id = strand(2, true);
  expect(2, {"forget", id, "--yes"});
  expect(2, {"resolve", id, "--rollback", "--yes"});
  expect(0, {"resolve", id, "--rollback", "--yes", "--force"});
  CHECK(keys() == Keys{1});
}

TEST_CASE("a database was restored from a backup", "[runbook]") {
  PostgresServer restored;
  Incident incident{PostgresServer::shared(0), restored};
  incident.journal().after_decision = [&](const Decision&) { restored.tell("backup"); };
  incident.commit(1);
  incident.maybe_start_the_application();
  restored.tell("restore");
  incident.expect(1, {"recover"});
  incident.expect(0, {"resolve", incident.first_unfinished()["id"], "--commit", "--yes"});
  incident.expect(0, {"status"});
  CHECK(incident.keys() == Keys{1});
}

TEST_CASE_METHOD(Incident, "a heuristic outcome", "[runbook]") {
  const std::string id = strand(1, true);
  db_b.sql("ROLLBACK PREPARED 'troth1:" + id + ":b'");
  maybe_start_the_application();
  expect(1, {"recover"});
  CHECK(first_unfinished()["decision"] == "heuristic");
  db_b.sql("INSERT INTO keys VALUES (1)");
  expect(0, {"forget", id, "--yes", "--reason", "inserted the row"});
  expect(0, {"status"});
  CHECK(block_on(journal().decisions()).empty());
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(Incident, "moving to a new host", "[runbook]") {
  strand(1, true);
  strand(2, false);
  fs::rename(folder / "journal", folder / "old host");
  fs::copy(folder / "old host", folder / "journal");
  url_b = test::postgres_url(1);
  CHECK_THAT(expect(2, {"confirm-move", "--yes"}), Contains("does not answer"));
  url_b = db_b.url();
  config();
  maybe_start_the_application();
  expect(1, {"recover"});
  CHECK_THAT(first_unfinished()["next_step"], Contains("troth confirm-move"));
  CHECK_THAT(expect(2, {"doctor"}), Contains("it is a copy"));
  expect(0, {"confirm-move", "--yes"});
  expect(0, {"status"});
  CHECK(keys() == Keys{1});
}
