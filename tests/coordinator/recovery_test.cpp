#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <future>

using namespace troth;
using test::World;

namespace {

/// Says of no run whether it lives until it has been asked about all.
class Witness final : public Resource {
 public:
  Witness(ResourceContext context, int runs) : Resource(std::move(context)), unasked_(runs) {}

  Task<std::optional<bool>> shows_life(RunId /*run*/) override {
    if (--unasked_ == 0) asked_about_all_.set();
    const Woken woken = co_await wait({.event = &asked_about_all_, .deadline = after(5s)});
    if (woken != Woken::ready) gave_up = true;
    co_return false;
  }
  std::unique_ptr<Branch> begin(BranchContext /*context*/) override { return nullptr; }
  Task<Scan> scan(const ScanRequest& /*request*/) override { co_return Scan{}; }
  Task<Ending> commit(const Xid& /*xid*/) override { co_return Ending::unknown; }
  Task<Ending> rollback(const Xid& /*xid*/) override { co_return Ending::unknown; }

  std::atomic<bool> gave_up = false;

 private:
  std::atomic<int> unasked_;
  Event asked_about_all_;
};

}  // namespace

TEST_CASE("the runs of a crash loop are watched for life together, and not in turn", "[recovery]") {
  constexpr int runs = 3;
  const test::TemporaryFolder folder;
  std::unique_ptr<Journal> journal = rocksdb_journal(folder / "journal");
  for (std::uint64_t id = 1; id <= runs; ++id) {
    const Run run{RunId{id}};
    block_on(journal->record(run));
  }
  Manager manager{{.name = "test", .background_recovery = false}, std::move(journal)};
  const Witness& witness = manager.add<Witness>("witness", runs);
  CHECK(manager.recover().clean());
  CHECK(!witness.gave_up);
}

TEST_CASE_METHOD(World, "a restart commits what was decided, and rolls back the rest", "[recovery]") {
  strand(1, true);
  strand(2, false);
  REQUIRE(prepared() == 4);
  options.recovery_interval = 50ms;
  open();
  REQUIRE(eventually([&] { return manager().status().clean(); }));
  CHECK(prepared() == 0);
  CHECK(keys() == Keys{1});
  CHECK(eventually(
      [&] { return block_on(journal().decisions()).empty() && block_on(journal().runs()).size() == 1; }));
}

TEST_CASE_METHOD(World, "status changes nothing, and recover says what it did", "[recovery]") {
  const std::string decided = strand(1, true);
  const std::string undecided = strand(2, false);
  options.background_recovery = false;
  const Report before = manager().status();
  REQUIRE(before.unfinished.size() == 2);
  CHECK(before.unfinished[0].id == decided);
  CHECK(before.unfinished[0].verdict == Verdict::commit);
  CHECK(before.unfinished[0].branches.size() == 3);
  CHECK(before.unfinished[1].id == undecided);
  CHECK(before.unfinished[1].verdict == Verdict::roll_back);
  CHECK(prepared() == 4);

  const Report after = manager().recover();
  CHECK(after.clean());
  CHECK(after.finished.size() == 2);
  CHECK(keys() == Keys{1});
  CHECK_THAT(log.text(), Contains(decided + ": recovery committed"));
}

TEST_CASE_METHOD(World, "recovery leaves a live transaction alone", "[recovery][C1]") {
  options.background_recovery = false;
  journal().before_decision = [&](const Decision&) {
    CHECK(manager().recover().clean());
    CHECK(prepared() == 2);
  };
  commit(1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a transaction that ends between the scan and the journal read is not undone",
                 "[recovery][C1]") {
  options.background_recovery = false;
  std::promise<void> is_prepared;
  std::promise<void> may_decide;
  journal().before_decision = [&](const Decision&) {
    is_prepared.set_value();
    may_decide.get_future().wait();
  };
  auto client = std::async(std::launch::async, [&] { commit(1); });
  is_prepared.get_future().wait();
  int reads = 0;
  journal().before_reading = [&] {
    if (++reads != 2) return;  // The first is before the scans.
    may_decide.set_value();
    client.get();
  };
  const Report report = manager().recover();
  CHECK(report.clean());
  CHECK(report.finished.empty());
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a new journal of the same name touches no branch of the lost one",
                 "[recovery][C4][C5]") {
  const std::string id = strand(1, true);
  db_a.sql("BEGIN; INSERT INTO keys VALUES (7); PREPARE TRANSACTION 'someone else''s'");
  test::fs::rename(folder / "journal", folder / "lost");
  const Report report = manager().recover();
  CHECK(prepared() == 3);
  REQUIRE(report.unfinished.size() == 1);
  CHECK(report.unfinished[0].id == id);
  CHECK(report.unfinished[0].verdict == Verdict::unknown_run);
  REQUIRE(report.others.size() == 1);
  CHECK(report.others[0].id == "someone else's");

  close();
  test::fs::remove_all(folder / "journal");
  test::fs::rename(folder / "lost", folder / "journal");
  CHECK(manager().recover().clean());
  CHECK(db_a.prepared() == Strings{"someone else's"});
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a branch of another journal that is visibly alive does not count",
                 "[recovery][C5]") {
  Manager twin{options, rocksdb_journal(folder / "twin")};
  twin.add<Postgres>("a", url_a);
  journal().before_decision = [&](const Decision&) {
    const Report report = twin.recover();
    CHECK(report.clean());
    REQUIRE(report.others.size() == 1);
    CHECK(report.others[0].verdict == Verdict::running);
  };
  commit(1);
  CHECK(keys() == Keys{1});
}

TEST_CASE_METHOD(World, "names of any length and content fit an XID", "[recovery][C5]") {
  const std::string awkward = "it's \"a\\\n\x1b[0m" + std::string(300, 'x');
  Manager odd{{.name = awkward}, rocksdb_journal(folder / "odd")};
  auto& first = odd.add<Postgres>(awkward + "1", url_a);
  auto& second = odd.add<Postgres>(awkward + "2", url_a);
  odd.run([&](Scope& tx) {
    insert(tx, first, 1);
    insert(tx, second, 2);
  });
  CHECK(db_a.keys() == Keys{1, 2});
}

TEST_CASE("a server that is down after the decision is finished later, and the queue after it",
          "[recovery][C13]") {
  test::PostgresServer fragile;
  World world{test::PostgresServer::shared(0), fragile};
  const bool restart = GENERATE(false, true);
  world.journal().after_decision = [&](const Decision&) { fragile.tell("crash"); };
  world.commit(1);
  if (restart) world.open();

  const Report report = world.manager().recover();
  REQUIRE(report.unfinished.size() == 1);
  CHECK_THAT(report.resources[1].error, Contains("cannot connect to 127.0.0.1"));
  CHECK(world.db_a.keys() == Keys{1});
  CHECK(world.drain().empty());

  fragile.tell("start");
  const auto message =
      world.manager().run([&](Scope& tx) { return tx.on(world.events()).receive("keys", 30s); });
  CHECK(message);
  CHECK(world.db_b.keys() == Keys{1});
}

TEST_CASE_METHOD(World, "a prepared receive survives a restart", "[recovery]") {
  const bool decided = GENERATE(true, false);
  options.background_recovery = false;
  commit(1);
  (decided ? journal().after_decision : journal().before_decision) = [](const Decision&) {
    throw Declined{};
  };
  CHECK_THROWS_AS(manager().run([&](Scope& tx) {
    CHECK(tx.on(events()).receive("keys"));
    insert(tx, a(), 2);
  }),
                  InDoubt);
  open();
  CHECK(drain().empty());
  CHECK(manager().recover().clean());
  CHECK(drain() == (decided ? Keys{} : Keys{1}));
}

TEST_CASE_METHOD(test::World,
                 "messages wait for an operator if every database has rolled back against the decision",
                 "[recovery]") {
  const auto roll_back_by_hand = [&] {
    for (test::Database* database : {&db_a, &db_b})
      database->sql("ROLLBACK PREPARED '" + database->prepared().at(0) + "'");
  };
  std::string id;
  if (GENERATE(true, false)) {
    id = strand(1, true);
    roll_back_by_hand();
  } else {
    journal().after_decision = [&](const Decision&) { roll_back_by_hand(); };
    id = thrown<Heuristic>([&] { commit(1); }).transaction();
    journal().after_decision = nullptr;
  }
  CHECK(manager().recover().unfinished.at(0).verdict == Verdict::heuristic);
  CHECK(drain().empty());

  const bool is_repaired = GENERATE(true, false);
  const Strings remedy =
      is_repaired ? Strings{"forget", id, "--yes"} : Strings{"resolve", id, "--rollback", "--force", "--yes"};
  CHECK(command(remedy).status == 0);
  CHECK(drain() == (is_repaired ? Keys{1} : Keys{}));
}
