// As format_test.cpp, for what TCC, the outbox, the inbox and the barrier store.

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"

#include <troth/barrier.hpp>
#include <troth/inbox.hpp>
#include <troth/outbox.hpp>
#include <troth/postgres_journal.hpp>
#include <troth/tcc.hpp>

using namespace troth;
namespace fs = test::fs;

namespace {

const fs::path pattern_samples = test::source("tests/storage/version-1");

std::vector<TccAction> actions(Strings& confirmed) {
  return {{"pay", [](const TccCall&) { return ""; },
           [&](const TccCall& call) { confirmed.push_back(call.payload + " " + call.key); },
           [](const TccCall&) {}}};
}

}  // namespace

TEST_CASE("a TCC note of version 1 is confirmed with its key", "[formats]") {
  const test::TemporaryFolder folder;
  fs::copy(pattern_samples / "notes", folder / "notes", fs::copy_options::recursive);
  Strings confirmed;
  Manager manager{{.background_recovery = false}, rocksdb_journal(folder / "notes", Access::existing)};
  manager.add<Tcc>("services", actions(confirmed));
  const std::string id = manager.recover().finished.at(0).id;
  CHECK(confirmed == Strings{"a sample troth1:" + id + ":services:1"});
}

TEST_CASE("a note of version 1 in a shared journal opens whole", "[formats]") {
  test::Database database{test::PostgresServer::shared(0)};
  database.sql(test::read_file(pattern_samples / "shared-journal.sql") +
               test::read_file(pattern_samples / "shared-notes.sql"));
  auto owned = postgres_journal(database.url());
  Journal& journal = *owned;
  const Manager manager{{.name = "sample", .background_recovery = false}, std::move(owned)};
  const Note expected{{RunId{1}, 2, "sample"}, "services", 3, decltype(Note::since){4ms}, "content", "error"};
  CHECK(block_on(journal.notes(expected.transaction)) == std::vector{expected});
}

TEST_CASE_METHOD(test::EitherDatabase, "outbox, inbox and barrier tables of version 1 open whole",
                 "[formats]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  options.name = "sample";
  options.background_recovery = false;
  const std::string script =
      test::read_file(pattern_samples / (db_m ? "tables-mariadb.sql" : "tables-postgres.sql")) +
      test::read_file(pattern_samples / "table-rows.sql");
  for (std::size_t at = 0, end = 0; (end = script.find(";\n", at)) != std::string::npos; at = end + 2)
    sql(script.substr(at, end - at));

  Strings delivered;
  auto& outbox = manager().add<Outbox>("out", host());
  outbox.relay_to(callback_sink([&](const OutboxMessage& message) {
    delivered.push_back(message.id + " " + message.topic + " " + message.key + " " + message.body);
  }));
  CHECK(eventually([&] { return count("troth_outbox") == 2; }));
  CHECK(outbox.backlog().oldest_parked.at(0).error == "no route");
  CHECK(manager().status().unfinished.at(0).id == "sample-0000000000000001-3");
  {
    Barrier barrier{host(), "pay"};
    Inbox inbox{host(), "shipping"};
    manager().run([&](Scope& tx) {
      CHECK(barrier.admit(tx, TccStep::confirm, "reserved"));
      CHECK(!barrier.admit(tx, TccStep::confirm, "confirmed"));
      CHECK_THROWS_AS(barrier.admit(tx, TccStep::try_, "cancelled"), StepRefused);
      CHECK(!inbox.admit(tx, "seen"));
    });
  }
  close();
  CHECK(delivered == Strings{"troth1:sample-0000000000000001-1:out:1 topic key due"});
}

TEST_CASE("write the sample of a note", "[.]") {
  REQUIRE(!fs::exists(pattern_samples / "notes"));
  auto hooked = std::make_unique<test::HookedJournal>(rocksdb_journal(pattern_samples / "notes"));
  hooked->after_decision = [](const Decision&) { throw Declined{}; };
  Strings confirmed;
  Manager manager{{.name = "sample", .background_recovery = false}, std::move(hooked)};
  auto& services = manager.add<Tcc>("services", actions(confirmed));
  CHECK_THROWS_AS(manager.run([&](Scope& tx) { tx.on(services).call("pay", "a sample"); }), InDoubt);
}
