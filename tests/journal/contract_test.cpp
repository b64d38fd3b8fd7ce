// What every journal must do.

#include "tests/support/catch.hpp"
#include "tests/support/servers.hpp"

#include <troth/postgres_journal.hpp>

using namespace troth;

namespace {

constexpr RunId own_run{7};

Decision decision_for(std::uint64_t sequence, RunId run = own_run) {
  return {{run, sequence, "shop"},
          std::string{"a '\\\0\xff name", 10},
          {},
          {{"a", "server/1", "731"}, {"q", "queue/2", "", Stage::queue}}};
}

struct Local {
  std::unique_ptr<Journal> open(Access access) { return rocksdb_journal(folder / "new/journal", access); }
  test::TemporaryFolder folder;
};

struct Shared {
  std::unique_ptr<Journal> open(Access access) {
    auto journal = postgres_journal(database.url(), {.access = access});
    journal->join({"shop's", [] { return own_run; }, Log{nullptr}});
    return journal;
  }
  test::Database database{test::PostgresServer::shared(0)};
};

}  // namespace

TEMPLATE_TEST_CASE("records last until they are forgotten", "[shared][journal]", Local, Shared) {
  TestType store;
  Run run{own_run};
  const std::vector<Intervention> history{{{}, "ann", "forget", "t", "why"}, {{}, "bo", "confirm-move"}};
  Decision amended = decision_for(2);
  amended.hidden = amended.stalled = true;
  const Decision stranger = decision_for(UINT64_MAX, RunId{UINT64_MAX});
  {
    const auto journal = store.open(Access::create);
    block_on(journal->record(run));
    run.sites.push_back({"a", "server/1", "00000001", 5});
    block_on(journal->record(run));
    for (std::uint64_t sequence = 1; sequence <= 3; ++sequence)
      block_on(journal->record(decision_for(sequence)));
    block_on(journal->amend(amended));
    block_on(journal->amend(stranger));
    for (const Intervention& entry : history) block_on(journal->record(entry));
    journal->forget(decision_for(1).transaction);
    CHECK(block_on(journal->decisions()).size() == 3);
    journal->forget(decision_for(3).transaction);
  }
  const auto journal = store.open(Access::read_only);
  const std::vector<Run> runs = block_on(journal->runs());
  REQUIRE(runs.size() == 1);
  CHECK(runs[0].id == run.id);
  CHECK(runs[0].sites == run.sites);
  CHECK(block_on(journal->decisions()) == std::vector{amended, stranger});
  CHECK(block_on(journal->interventions()) == history);
  CHECK_THROWS_AS(block_on(journal->amend(stranger)), IllegalState);
}

TEMPLATE_TEST_CASE("concurrent decisions are all kept, and nothing is left once they are forgotten",
                   "[shared][journal]", Local, Shared) {
  TestType store;
  const auto journal = store.open(Access::create);
  block_on(journal->record(Run{own_run}));
  std::vector<Decision> decisions;
  while (decisions.size() < 300) decisions.push_back(decision_for(decisions.size() + 1));
  std::vector<Task<>> writes;
  writes.reserve(decisions.size());
  for (const Decision& decision : decisions) writes.push_back(journal->record(decision));
  block_on(all(std::move(writes)));
  CHECK(block_on(journal->decisions()) == decisions);

  for (const Decision& decision : decisions) journal->forget(decision.transaction);
  journal->forget(own_run);
  CHECK(block_on(journal->decisions()).empty());
  CHECK(block_on(journal->runs()).empty());
}

TEMPLATE_TEST_CASE("notes last until they are removed, and an amendment brings none back",
                   "[shared][journal]", Local, Shared) {
  TestType store;
  const auto note = [](std::uint64_t sequence, std::uint64_t number) {
    return Note{{own_run, sequence, "shop"}, std::string{"a '\0", 4}, number, {}, std::string{"\0\xff", 2}};
  };
  Note amended = note(1, 300);
  amended.obstacle = "why";
  {
    const auto journal = store.open(Access::create);
    block_on(journal->record(Run{own_run}));
    for (const Note& each : {note(2, 1), note(1, 300), note(1, 2), note(1, 3)})
      block_on(journal->add_note(each));
    block_on(journal->remove_notes({note(1, 3), note(9, 9)}));
    block_on(journal->amend_note(note(1, 3)));
    block_on(journal->amend_note(amended));
  }
  const auto journal = store.open(Access::read_only);
  CHECK(block_on(journal->notes(std::nullopt)) == std::vector{note(1, 2), amended, note(2, 1)});
  CHECK(block_on(journal->notes(note(2, 1).transaction)) == std::vector{note(2, 1)});
}

TEMPLATE_TEST_CASE("a tool never creates a journal", "[shared][journal][C14]", Local, Shared) {
  TestType store;
  for (const Access access : {Access::existing, Access::read_only}) {
    CHECK_THAT(message_of<ConfigError>([&] { block_on(store.open(access)->runs()); }),
               Contains("there is no journal"));
  }
}
