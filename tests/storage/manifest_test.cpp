#include "storage/store.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/child.hpp"
#include "tests/support/faulty_disk.hpp"

#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <map>

using namespace troth;
using storage::Store;
namespace fs = test::fs;

namespace {

using Contents = std::map<std::string, std::string>;

const storage::Format format{"journal", 1};

std::vector<fs::path> files_with(const std::string& part, const fs::path& folder) {
  std::vector<fs::path> files;
  for (const auto& entry : fs::directory_iterator{folder}) {
    if (Contains(part).match(entry.path().filename())) files.push_back(entry);
  }
  std::ranges::sort(files);
  return files;
}

Contents contents_of(const Store& store) {
  Contents contents;
  store.scan(
      "k", [&](std::string_view key, std::string_view value) { return contents.emplace(key, value).second; });
  return contents;
}

/// A closed store, what it must hold, and copies of it to damage.
struct Stored {
  /// One opening, in which the changes are made one by one.
  void live(const storage::Batch& changes) {
    Store store{original.path(), format, Access::create};
    for (const storage::Change& change : changes) {
      block_on(store.write({change}));
      if (change.value) {
        expected[change.key] = *change.value;
      } else {
        expected.erase(change.key);
      }
    }
  }

  [[nodiscard]] fs::path manifest() const { return files_with("MANIFEST", original.path()).back(); }

  /// What becomes of a copy in which the file has those bytes, or is gone: "refused", "whole" or "wrong".
  [[nodiscard]] std::string fate_with(const fs::path& file, const std::optional<std::string>& bytes,
                                      Access access = Access::existing) const {
    const test::TemporaryFolder copy;
    fs::copy(original.path(), copy.path());
    fs::remove(copy / file.filename());
    if (bytes) test::write_file(copy / file.filename(), *bytes);
    const std::vector<fs::path> before = files_with("", copy.path());
    std::optional<Store> store;
    try {
      store.emplace(copy.path(), format, access);
    } catch (const ConfigError& error) {
      if (files_with("", copy.path()) != before) return "changed";
      return Contains("is damaged").match(error.what()) ? "refused" : error.what();
    }
    return contents_of(*store) == expected ? "whole" : "wrong";
  }

  test::TemporaryFolder original;
  Contents expected;
};

}  // namespace

TEST_CASE_METHOD(Stored, "damage to the MANIFEST is refused at every byte", "[disk][C7]") {
  live({{"k1", "one"}});
  live({{"k2", "two"}});
  live({});
  const std::string bytes = test::read_file(manifest());
  for (std::size_t at = 0; at < bytes.size(); ++at) {
    std::string damaged = bytes;
    damaged[at] = static_cast<char>(damaged[at] ^ 0x10);
    CAPTURE(at);
    CHECK(fate_with(manifest(), damaged, at % 2 == 0 ? Access::existing : Access::read_only) == "refused");
  }
}

TEST_CASE_METHOD(Stored, "a MANIFEST that has lost its end loses no change in silence", "[disk][C7]") {
  const auto history =
      GENERATE(as<std::string>{}, "an empty log", "a log with data", "a lost deletion", "a flush");
  live({{"k1", "one"}});
  live({history == "a lost deletion" ? storage::Change{"k1"} : storage::Change{"k2", "two"}});
  if (history == "a flush") {
    Store store{original.path(), format, Access::create};
    const fs::path log = test::write_ahead_log(original.path());
    block_on(store.write({{"k3", expected["k3"] = std::string(2'200'000, 'x')}}));
    block_on(store.write({{"k4", expected["k4"] = "four"}}));
    REQUIRE(eventually([&] { return !fs::exists(log); }));
  } else if (history == "a log with data") {
    live({{"k3", "three"}});
  } else {
    live({});
  }

  const std::string bytes = test::read_file(manifest());
  std::set<std::string> fates;
  for (std::size_t length = bytes.size(); length > 0; length -= std::min<std::size_t>(length, 5)) {
    std::string cut = bytes.substr(0, length);
    if (length % 2 == 0) cut.resize(bytes.size());
    fates.insert(fate_with(manifest(), cut));
  }
  CHECK(fates == std::set<std::string>{"refused", "whole"});
}

TEST_CASE_METHOD(Stored, "a MANIFEST that a crash tore during a flush opens whole", "[disk][C7]") {
  std::string before;
  fs::path log;
  const test::TemporaryFolder kept;
  {
    Store store{original.path(), format, Access::create};
    // Long keys make the flush's record span several sectors.
    const std::string key = "k" + std::string(700, 'y');
    block_on(store.write({{key, expected[key] = std::string(2'200'000, 'x')}}));
    log = test::write_ahead_log(original.path());
    fs::copy(log, kept.path());
    before = test::read_file(manifest());
    block_on(store.write({{"k2", expected["k2"] = "two"}}));
    REQUIRE(eventually([&] { return !fs::exists(log); }));
  }
  // The old log goes only once the MANIFEST is synced.
  fs::copy(kept / log.filename(), log);
  const std::string bytes = test::read_file(manifest());
  REQUIRE(bytes.size() > before.size() + 1024);
  for (std::size_t length = before.size(); length < bytes.size(); length += 37) {
    CAPTURE(length);
    CHECK(fate_with(manifest(), bytes.substr(0, length)) == "whole");
  }
  std::string unwritten = bytes.substr(0, 1024);
  unwritten.resize(bytes.size());
  CHECK(fate_with(manifest(), unwritten) == "whole");
}

TEST_CASE_METHOD(Stored, "a bad CURRENT, and a missing or damaged table or log, are refused", "[disk][C7]") {
  live({{"k1", "one"}});
  const fs::path old_manifest = manifest();
  const std::string old_bytes = test::read_file(old_manifest);
  live({{"k2", "two"}});
  live({{"k3", "three"}});
  CHECK(fate_with("CURRENT", std::nullopt) == "refused");
  for (const char* line : {"", "\n", "MANIFEST-999999\n", "TROTH\n"})
    CHECK(fate_with("CURRENT", line) == "refused");
  CHECK(fate_with(manifest(), std::nullopt) == "refused");
  CHECK(fate_with(manifest(), "") == "refused");
  CHECK(fate_with(manifest(), old_bytes) == "refused");
  CHECK(fate_with(test::write_ahead_log(original.path()), std::nullopt) == "refused");

  const std::vector<fs::path> tables = files_with(".sst", original.path());
  REQUIRE(tables.size() == 2);
  for (const fs::path& table : tables) {
    std::string bytes = test::read_file(table);
    CHECK(fate_with(table, std::nullopt) == "refused");
    CHECK(fate_with(table, bytes.substr(0, bytes.size() / 2)) == "refused");
    bytes[5] ^= 1;
    CHECK(fate_with(table, bytes) == "refused");
  }

  test::write_file(old_manifest, old_bytes);
  CHECK(fate_with("CURRENT", old_manifest.filename().string() + "\n") == "refused");
}

TEST_CASE("a journal and a queue both refuse a damaged MANIFEST", "[disk][C7]") {
  const test::TemporaryFolder folder;
  const auto open = [&] {
    Manager manager{{}, rocksdb_journal(folder / "journal")};
    auto& queue = manager.add<Queue>("queue", folder / "queue");
    manager.run([&](Scope& tx) { tx.on(queue).send("topic", "body"); });
  };
  open();
  open();
  const std::string kind = GENERATE("journal", "queue");
  const fs::path manifest = files_with("MANIFEST", folder / kind).back();
  test::write_file(manifest, test::read_file(manifest).substr(0, fs::file_size(manifest) / 2));
  CHECK_THAT(message_of<ConfigError>(open), Catch::StartsWith(kind) && Contains("is damaged"));
}

TEST_CASE("a store that is killed while it flushes and compacts opens whole", "[disk]") {
  const test::TemporaryFolder folder;
  const auto count_in = [](const Store& store) { return std::stoi(store.get("n").value_or("0")); };
  for (int round = 0; round < 15; ++round) {
    const fs::path log = round > 0 ? test::write_ahead_log(folder.path()) : "";
    {
      const test::Child writer{[&]() -> std::string {
        Store store{folder.path(), format, Access::create};
        for (int n = count_in(store) + 1;; ++n) {
          block_on(store.write({{"n", std::to_string(n)},
                                {"k" + std::to_string(n), std::string(300'000, 'x')},
                                {"k" + std::to_string(n - 5)}}));
        }
      }};
      const auto number_of = [](const fs::path& file) { return file.empty() ? 0 : std::stoi(file.stem()); };
      REQUIRE(eventually(
          [&] { return number_of(test::write_ahead_log(folder.path())) > number_of(log) + 6 + round; }));
    }
    const Store store{folder.path(), format, Access::read_only};
    CHECK(std::ssize(contents_of(store)) == std::min(count_in(store), 5));
  }
}
