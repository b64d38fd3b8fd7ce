#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

#include <troth/errors.hpp>
#include <troth/journal.hpp>

using namespace troth;
namespace fs = std::filesystem;

namespace {

Decision decision_number(std::uint64_t sequence) {
  return {{RunId{7}, sequence, "shop"},
          "name",
          {},
          {{"a", "server/1", "731"}, {"q", "queue/2", "", Stage::queue}}};
}

std::string refusal(const fs::path& path, Access access = Access::create) {
  return message_of<ConfigError>([&] { (void)rocksdb_journal(path, access); });
}

}  // namespace

TEST_CASE("the journal's size does not grow with its history", "[journal]") {
  const test::TemporaryFolder folder;
  const auto journal = rocksdb_journal(folder.path());
  std::uint64_t sequence = 0;
  for (int round = 0; round < 100; ++round) {
    std::vector<Decision> decisions;
    while (decisions.size() < 1000) decisions.push_back(decision_number(++sequence));
    std::vector<Task<>> writes;
    writes.reserve(decisions.size());
    for (const Decision& decision : decisions) writes.push_back(journal->record(decision));
    block_on(all(std::move(writes)));
    for (const Decision& decision : decisions) journal->forget(decision.transaction);
  }
  // 17 MB were written. What stays is the current log, and a table or two.
  CHECK(eventually([&] {
    std::uintmax_t bytes = 0;
    std::error_code vanished;
    for (const auto& file : fs::directory_iterator{folder.path()}) bytes += fs::file_size(file, vanished);
    return bytes < 2'500'000;
  }));
}

TEST_CASE("a journal that cannot be used says why", "[journal]") {
  const test::TemporaryFolder folder;
  {
    const auto holder = rocksdb_journal(folder / "journal");
    CHECK_THAT(refusal(folder / "journal"), Contains("is locked by process"));
  }
  test::write_file(folder / "file", "");
  CHECK_THAT(refusal(folder / "file/journal"), Contains("Not a directory"));
  CHECK_THAT(refusal("/proc/journal"), Contains("cannot create"));
  CHECK_THAT(refusal(folder.path()), Contains("holds other files"));
  CHECK_THAT(refusal(folder / "typo", Access::existing), Contains("there is no journal"));
  CHECK(!fs::exists(folder / "typo"));
  test::write_file(folder / "journal/TROTH", "troth journal 3\n");
  CHECK_THAT(refusal(folder / "journal"), Contains("format version 3"));
  test::write_file(folder / "journal/TROTH", "troth queue 1\n");
  CHECK_THAT(refusal(folder / "journal"), Contains("it is a queue"));
}
