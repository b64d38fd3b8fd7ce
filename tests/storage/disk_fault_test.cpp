#include "storage/log_check.hpp"
#include "storage/padded_log.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/faulty_disk.hpp"
#include "tests/support/world.hpp"

#include <rocksdb/file_system.h>

using namespace troth;
using test::FaultyDisk;
using Fault = FaultyDisk::Fault;

namespace {

struct OnBadDisk : FaultyDisk, test::World {
  bool tries_to_commit(int key) {
    try {
      commit(key);
      return true;
    } catch (const RolledBack&) {
      return false;
    }
  }
};

/// A closed journal whose log holds three decisions. Gives the log's length after each.
std::vector<std::size_t> write_three(const test::fs::path& path, std::size_t name_bytes = 10) {
  const auto journal = rocksdb_journal(path);
  std::vector<std::size_t> ends;
  for (std::uint64_t sequence = 1; sequence <= 3; ++sequence) {
    const Decision decision{{RunId{7}, sequence, "shop"},
                            std::string(name_bytes, 'n'),
                            {},
                            {{"a", "s", "r", Stage::queue, Ending::committed}}};
    block_on(journal->record(decision));
    ends.push_back(test::read_file(test::write_ahead_log(path)).find_last_not_of('\0') + 1);
  }
  return ends;
}

}  // namespace

TEST_CASE_METHOD(OnBadDisk, "a power loss just after the decision loses nothing", "[disk]") {
  commit(1);
  journal().after_decision = [&](const Decision&) {
    cut_power();
    throw Declined{};
  };
  CHECK_THROWS_AS(commit(2), InDoubt);
  close();
  restore_power();
  CHECK(manager().recover().clean());
  CHECK(keys() == Keys{1, 2});
}

TEST_CASE_METHOD(OnBadDisk, "a power loss brings back no consumed message, and takes no committed one",
                 "[disk]") {
  commit(1);
  CHECK(drain() == Keys{1});
  commit(2);
  manager().run([&](Scope& tx) { tx.on(events()).send("keys", "3"); });
  cut_power();
  close();
  restore_power();
  CHECK(manager().recover().clean());
  CHECK(drain() == Keys{2, 3});
}

TEST_CASE_METHOD(OnBadDisk, "a decision whose write fails is in doubt until the disk is back", "[disk][C6]") {
  const Fault fault = GENERATE(Fault::sync_fails, Fault::sync_fails_and_drops, Fault::full);
  commit(1);
  journal().before_decision = [&](const Decision&) { set(fault, "/journal/"); };
  CHECK_THROWS_AS(commit(2), InDoubt);
  journal().before_decision = nullptr;

  CHECK_THAT(message_of<RolledBack>([&] { commit(3); }), Contains("the journal cannot take a decision"));
  CHECK_THROWS_AS(manager().recover(), ResourceError);
  CHECK(prepared() == 2);
  manager().run([&](Scope& tx) { tx.on(a()).exec("CREATE TABLE one_phase_still_works ()"); });

  set(Fault::none);
  REQUIRE(eventually([&] { return tries_to_commit(4); }));
  REQUIRE(eventually([&] { return prepared() == 0 && manager().status().clean(); }));
  CHECK(keys() == (fault == Fault::sync_fails ? Keys{1, 2, 4} : Keys{1, 4}));
}

TEST_CASE_METHOD(OnBadDisk, "a queue whose disk fails loses and doubles nothing, and resumes by itself",
                 "[disk]") {
  const Fault fault = GENERATE(Fault::sync_fails, Fault::sync_fails_and_drops, Fault::full);
  const bool at_commit = GENERATE(false, true);
  options.recovery_interval = 50ms;
  commit(1);
  const auto relay_one = [&] {
    manager().run([&](Scope& tx) {
      CHECK(tx.on(events()).receive("keys"));
      write(tx, 2);
      if (!at_commit) set(fault, "/events/");
    });
  };
  journal().after_decision = [&](const Decision&) { set(fault, "/events/"); };
  if (at_commit) {
    relay_one();
  } else {
    CHECK_THROWS_AS(relay_one(), RolledBack);
  }
  set(Fault::none);
  REQUIRE(eventually([&] { return manager().status().clean(); }));
  CHECK(drain() == (at_commit ? Keys{2} : Keys{1}));
  CHECK(db_a.keys() == (at_commit ? Keys{1, 2} : Keys{1}));
}

TEST_CASE("a torn tail is accepted at every length, and damage is refused at every byte", "[disk][C7]") {
  const test::TemporaryFolder folder;
  const auto ends = write_three(folder.path());
  const std::string log = test::read_file(test::write_ahead_log(folder.path()));
  int wrong = 0;
  for (std::size_t at = 0; at < ends[2]; ++at) {
    wrong += storage::find_damage(log.substr(0, at)) ? 1 : 0;
    for (const int bits : {0x01, 0x40, 0xff}) {
      std::string damaged = log;
      damaged[at] = static_cast<char>(damaged[at] ^ bits);
      wrong += storage::find_damage(damaged) ? 0 : 1;
    }
  }
  CHECK(wrong == 0);
}

TEST_CASE("a journal or queue opens with a torn tail, and not with other damage", "[disk][C7]") {
  const test::TemporaryFolder folder;
  const auto ends = write_three(folder.path(), GENERATE(10U, 50'000U));
  const test::fs::path file = test::write_ahead_log(folder.path());
  std::string log = test::read_file(file);

  SECTION("torn") {
    test::write_file(file, log.substr(0, ends[2] - 20));
    CHECK(block_on(rocksdb_journal(folder.path())->decisions()).size() == 2);
  }
  SECTION("torn in the padding, where a sector was not written") {
    const std::size_t sector = (ends[2] - 1) / 512 * 512;
    const bool spans_two = sector > ends[1];
    log.resize(spans_two ? sector : ends[1]);
    log.resize((ends[2] / 4096 + 1) * 4096);
    test::write_file(file, log);
    CHECK(block_on(rocksdb_journal(folder.path())->decisions()).size() == 2);
  }
  SECTION("damaged") {
    const auto damage =
        GENERATE(as<std::string>{}, "length", "data", "zeros", "missing", "torn before a later log");
    if (damage == "torn before a later log") {
      test::write_file(folder / "000900.log", log);
      log.resize(ends[2] - 20);
    }
    if (damage == "length") log[ends[0] + 5] = '\x70';
    if (damage == "data") log[ends[0] + 30] ^= 1;
    if (damage == "zeros") log.replace(ends[0], 40, 40, '\0');
    test::write_file(file, log);
    if (damage == "missing") test::fs::remove(file);
    for (const Access access : {Access::read_only, Access::create}) {
      CHECK_THAT(message_of<ConfigError>([&] { (void)rocksdb_journal(folder.path(), access); }),
                 Contains("is damaged"));
    }
    if (damage != "missing") CHECK(test::read_file(file) == log);
  }
}

TEST_CASE("few writes make a log longer, and only the newest log has many zeros", "[disk][C7]") {
  const test::TemporaryFolder folder;
  const auto files = storage::with_padded_logs(rocksdb::FileSystem::Default());
  std::unique_ptr<rocksdb::FSWritableFile> older;
  REQUIRE(files->NewWritableFile(folder / "1.log", {}, &older, nullptr).ok());
  const std::string record(250, 'x');
  std::set<std::uintmax_t> sizes;
  for (int i = 0; i < 4000; ++i) {
    if (older->Append(record, {}, nullptr).ok()) sizes.insert(test::fs::file_size(folder / "1.log"));
  }
  CHECK(sizes.size() < 20);
  CHECK(*sizes.rbegin() > 1'000'000 + storage::log_padding);

  std::unique_ptr<rocksdb::FSWritableFile> newer;
  REQUIRE(files->NewWritableFile(folder / "2.log", {}, &newer, nullptr).ok());
  const std::string bytes = test::read_file(folder / "1.log");
  CHECK(bytes.find('\0') == 1'000'000);
  CHECK(bytes.size() == 245 * storage::log_padding);
}

TEST_CASE_METHOD(test::World, "zeros in a queue's last message do not make damage pass for a torn write",
                 "[disk][C7]") {
  manager().run([&](Scope& tx) { tx.on(events()).send("keys", "first" + std::string(2000, '\0') + "last"); });
  std::string bytes = test::read_file(test::write_ahead_log(folder / "events"));
  close();
  bytes[bytes.find("first")] ^= 1;
  CHECK(storage::find_damage(bytes));
}

TEST_CASE_METHOD(test::World, "damage in the middle of a queue is refused", "[disk][C7]") {
  commit(1);
  commit(2);
  close();
  std::string bytes = test::read_file(test::write_ahead_log(folder / "events"));
  bytes[100] ^= 1;
  test::write_file(test::write_ahead_log(folder / "events"), bytes);
  CHECK_THAT(message_of<ConfigError>([&] { open(); }), Contains("queue") && Contains("is damaged"));
}
