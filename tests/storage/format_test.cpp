// What each version of a format stored must open whole in every later release. Never write the samples again:
// for a new version, add new ones.

#include "tests/support/catch.hpp"
#include "tests/support/hooked_journal.hpp"
#include "tests/support/servers.hpp"

#include <troth/postgres_journal.hpp>
#include <troth/queue.hpp>
#include <troth/troth.hpp>

using namespace troth;
namespace fs = test::fs;

namespace {

const fs::path samples = test::source("tests/storage/version-1");

}  // namespace

TEST_CASE("a journal and a queue of version 1 open whole, and recover", "[formats]") {
  const test::TemporaryFolder folder;
  fs::copy(samples, folder.path(), fs::copy_options::recursive);
  auto journal = rocksdb_journal(folder / "journal", Access::existing);
  const std::vector<Decision> decisions = block_on(journal->decisions());
  REQUIRE(decisions.size() == 1);
  CHECK(decisions[0].name == "transfer");
  CHECK(decisions[0].participants.size() == 2);
  CHECK(block_on(journal->runs()).at(0).sites.size() == 2);
  CHECK(block_on(journal->interventions()).at(0).why == "a sample");

  Manager manager{{.background_recovery = false}, std::move(journal)};
  auto& from = manager.add<Queue>("from", folder / "from");
  auto& to = manager.add<Queue>("to", folder / "to");
  CHECK(manager.recover().finished.size() == 1);
  manager.run([&](Scope& tx) {
    CHECK(tx.on(to).receive("topic").value().body == "moved");
    const Message returned = tx.on(from).receive("topic").value();
    CHECK(returned.body == "returned");
    CHECK(returned.deliveries == 2);
  });
}

TEST_CASE("a shared journal of version 1 opens whole", "[formats]") {
  test::Database database{test::PostgresServer::shared(0)};
  database.sql(test::read_file(samples / "shared-journal.sql"));
  auto owned = postgres_journal(database.url());
  Journal& journal = *owned;
  const Manager manager{{.name = "sample", .background_recovery = false}, std::move(owned)};
  CHECK(block_on(journal.decisions()).at(0).name == "transfer");
  CHECK(block_on(journal.runs()).at(0).sites.size() == 2);
  CHECK(block_on(journal.interventions()).at(0).why == "a sample");
}

TEST_CASE("a service's journal of version 2 opens whole, with its vote and its identity", "[formats]") {
  const bool is_shared = GENERATE(false, true);
  const fs::path sample = test::source("tests/storage/version-2");
  const test::TemporaryFolder folder;
  test::Database database{test::PostgresServer::shared(0)};
  fs::copy(sample, folder.path(), fs::copy_options::recursive);
  database.sql(test::read_file(sample / "shared-journal.sql"));
  std::unique_ptr<Journal> owned =
      is_shared ? postgres_journal(database.url()) : rocksdb_journal(folder / "journal");
  Journal& journal = *owned;
  const Manager manager{{.name = "sample", .background_recovery = false}, std::move(owned)};
  const Decision vote = block_on(journal.decisions()).at(0);
  CHECK(vote.is_a_vote());
  CHECK(vote.participants.at(0).resource == "db");
  CHECK(vote.caller.value().application == "caller");
  CHECK(parse_xid(vote.caller.value().xid).value().branch == "sample");
  CHECK(block_on(journal.identity()) == (is_shared ? "e6f091ce6ec5a799" : "243010810739e2d0"));
  if (is_shared) CHECK(block_on(journal.runs()).at(0).address == "http://127.0.0.1:7401");
}

TEST_CASE("an XID of version 1 parses, and a newer one is known for that", "[formats]") {
  const Xid xid{{RunId{0x7f3a91c25be0d846}, 1042, "shop"}, "orders"};
  CHECK(parse_xid("troth1:shop-7f3a91c25be0d846-1042:orders") == xid);
  CHECK(Xid::branch_for("é") == "__.0ac21707b7181e01");
  CHECK(Xid::is_newer_format("troth2:anything"));
}

TEST_CASE("write the samples", "[.]") {
  REQUIRE(!fs::exists(samples));
  auto hooked = std::make_unique<test::HookedJournal>(rocksdb_journal(samples / "journal"));
  const Intervention entry{{}, "operator", "forget", "", "a sample"};
  block_on(hooked->record(entry));
  hooked->after_decision = [](const Decision&) { throw Declined{}; };
  Manager manager{{.name = "sample", .background_recovery = false}, std::move(hooked)};
  auto& from = manager.add<Queue>("from", samples / "from");
  auto& to = manager.add<Queue>("to", samples / "to");
  for (const char* body : {"moved", "returned"})
    manager.run([&](Scope& tx) { tx.on(from).send("topic", body); });
  CHECK_THROWS_AS(
      manager.run({.name = "transfer"},
                  [&](Scope& tx) { tx.on(to).send("topic", tx.on(from).receive("topic").value().body); }),
      InDoubt);
  CHECK(manager.begin().on(from).receive("topic"));
}

TEST_CASE("write the shared sample", "[.]") {
  REQUIRE(!fs::exists(samples / "shared-journal.sql"));
  const test::TemporaryFolder folder;
  fs::copy(samples, folder.path(), fs::copy_options::recursive);
  const auto local = rocksdb_journal(folder / "journal", Access::existing);
  const Run run = block_on(local->runs()).at(0);

  test::Database database{test::PostgresServer::shared(0)};
  const auto shared = postgres_journal(database.url());
  shared->join({"sample", [&] { return run.id; }, Log{nullptr}});
  block_on(shared->record(run));
  block_on(shared->record(block_on(local->decisions()).at(0)));
  block_on(shared->record(block_on(local->interventions()).at(0)));
  database.sql("UPDATE troth_runs SET process = 'host:1'; DELETE FROM troth_gates WHERE gate > 0");

  std::string sql = postgres_journal_tables();
  for (const std::string table :
       {"troth_journals", "troth_runs", "troth_gates", "troth_decisions", "troth_history"}) {
    for (const std::string& row : database.sql("SELECT quote_literal(t::text) FROM " + table + " AS t"))
      sql += "INSERT INTO " + table + " OVERRIDING SYSTEM VALUE SELECT (" + row + "::" + table + ").*;\n";
  }
  test::write_file(samples / "shared-journal.sql", sql);
}
