// A folder must open whole whichever RocksDB wrote it, newer or older. Never write a sample again.

#include "storage/log_check.hpp"
#include "storage/read_only_files.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

#include <troth/queue.hpp>
#include <troth/troth.hpp>

#include <rocksdb/file_system.h>
#include <rocksdb/version.h>
#include <boost/crc.hpp>

#include <bit>

using namespace troth;
namespace fs = test::fs;

namespace {

const fs::path rocksdb_samples = test::source("tests/storage/by-rocksdb");
constexpr int steps_in_a_sample = 6;

std::vector<fs::path> tables_in(const fs::path& folder) {
  std::vector<fs::path> tables;
  for (const auto& entry : fs::directory_iterator{folder}) {
    if (entry.path().extension() == ".sst") tables.push_back(entry);
  }
  return tables;
}

TransactionId id_of(int step) { return {RunId{7}, static_cast<std::uint64_t>(step), "sample"}; }

/// Opens the journal and the queue, which moves their logs into tables. Then it adds two records to each,
/// and removes the oldest.
void take_step(const fs::path& folder, int step) {
  const auto journal = rocksdb_journal(folder / "journal");
  const test::TemporaryFolder scratch;
  Manager manager{{.name = "sample", .background_recovery = false}, rocksdb_journal(scratch.path())};
  auto& queue = manager.add<Queue>("queue", folder / "queue");
  for (const int number : {2 * step, 2 * step + 1}) {
    block_on(journal->record(Decision{id_of(number), std::to_string(number), {}, {}}));
    manager.run([&](Scope& tx) { tx.on(queue).send("topic", std::to_string(number)); });
  }
  journal->forget(id_of(step));
  manager.run([&](Scope& tx) { CHECK(tx.on(queue).receive("topic").value().body == std::to_string(step)); });
  // More tables than that are being compacted, or have been, and may stay on disk until the next opening.
  for (const char* name : {"journal", "queue"})
    eventually([&] { return tables_in(folder / name).size() <= 4; }, 10s);
}

void check_after_steps(const fs::path& folder, int steps) {
  Strings expected;
  for (int number = steps; number < 2 * steps; ++number) expected.push_back(std::to_string(number));

  Strings names;
  for (const Decision& decision :
       block_on(rocksdb_journal(folder / "journal", Access::read_only)->decisions()))
    names.push_back(decision.name);
  CHECK(names == expected);

  const test::TemporaryFolder scratch;
  Manager manager{{.name = "sample", .background_recovery = false}, rocksdb_journal(scratch.path())};
  auto& queue = manager.add<Queue>("queue", folder / "queue");
  Strings bodies;
  manager.run([&](Scope& tx) {
    while (const auto message = tx.on(queue).receive("topic")) bodies.push_back(message->body);
  });
  CHECK(bodies == expected);
}

/// A record of a write-ahead log, with the checksum that RocksDB would give it.
std::string log_record(unsigned char type, const std::string& data) {
  const std::string summed = static_cast<char>(type) + data;
  boost::crc_optimal<32, 0x1EDC6F41, 0xFFFFFFFF, 0xFFFFFFFF, true, true> crc;
  crc.process_bytes(summed.data(), summed.size());
  const std::uint32_t masked = std::rotr(crc.checksum(), 15) + 0xa282ead8U;
  std::string header;
  for (const unsigned shift : {0U, 8U, 16U, 24U}) header += static_cast<char>(masked >> shift);
  return header + static_cast<char>(data.size()) + '\0' + summed;
}

}  // namespace

TEST_CASE("a journal and a queue that another RocksDB wrote open whole, and go on", "[formats]") {
  const std::string version = GENERATE("7.8", "11.8");
  const int steps = steps_in_a_sample + GENERATE(0, 5);
  CAPTURE(version, steps);
  const test::TemporaryFolder folder;
  fs::copy(rocksdb_samples / version, folder.path(), fs::copy_options::recursive);
  for (const char* name : {"journal", "queue"}) REQUIRE(!tables_in(folder / name).empty());
  for (int step = steps_in_a_sample; step < steps; ++step) take_step(folder.path(), step);
  check_after_steps(folder.path(), steps);
  // Each step adds a table, so this shows that the other RocksDB's have been through a compaction.
  for (const char* name : {"journal", "queue"}) {
    const auto added = static_cast<std::size_t>(steps - steps_in_a_sample);
    if (added > 0)
      CHECK(tables_in(folder / name).size() < tables_in(rocksdb_samples / version / name).size() + added);
  }
}

TEST_CASE("tables are written in a format that RocksDB 7.8 reads", "[formats]") {
  const test::TemporaryFolder folder;
  for (int step = 0; step < steps_in_a_sample; ++step) take_step(folder.path(), step);
  const std::vector<fs::path> tables = tables_in(folder / "journal");
  REQUIRE(!tables.empty());
  for (const fs::path& table : tables) {
    // A table ends with its format's version in 4 bytes, and a magic number in 8.
    const std::string bytes = test::read_file(table);
    CHECK(storage::little_endian(bytes.substr(bytes.size() - 12, 4)) == 5);
  }
}

TEST_CASE("a whole record of an unknown type does not pass for a torn one", "[disk][C7]") {
  const std::string known = log_record(1, "a write");
  REQUIRE(!storage::find_damage(known + known));
  // RocksDB has these for recycled logs, compression, timestamps and the log before.
  const std::string unknown = log_record(GENERATE(as<unsigned char>{}, 5, 9, 10, 130), "another");
  CHECK(storage::find_damage(known + unknown) == known.size());
  CHECK(!storage::find_damage(known + unknown.substr(0, unknown.size() - 1)));
}

TEST_CASE("RocksDB cannot change a folder that it is given only to read", "[disk][C7]") {
  const test::TemporaryFolder folder;
  const std::string table = folder / "000008.sst";
  test::write_file(table, "kept");
  const auto files = storage::with_read_only_files(rocksdb::FileSystem::Default());
  std::unique_ptr<rocksdb::FSWritableFile> file;
  CHECK(!files->DeleteFile(table, {}, nullptr).ok());
  CHECK(!files->RenameFile(table, table + ".trash", {}, nullptr).ok());
  CHECK(!files->NewWritableFile(table, {}, &file, nullptr).ok());
  CHECK(!files->ReopenWritableFile(table, {}, &file, nullptr).ok());
  std::string bytes;
  CHECK(rocksdb::ReadFileToString(files.get(), table, &bytes).ok());
  CHECK(bytes == "kept");
}

TEST_CASE("write the samples of this RocksDB", "[.]") {
  const fs::path folder =
      rocksdb_samples / (std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR));
  REQUIRE(!fs::exists(folder));
  for (int step = 0; step < steps_in_a_sample; ++step) take_step(folder, step);
  // No opening reads these.
  for (const char* name : {"journal", "queue"}) {
    for (const auto& entry : fs::directory_iterator{folder / name}) {
      const std::string file = entry.path().filename();
      if (file.starts_with("OPTIONS") || file == "LOCK" || file == "TROTH.lock") fs::remove(entry);
    }
  }
}
