// RocksDB numbers every change. The MANIFEST lists the tables, and the last number that they hold. The
// write-ahead logs hold the rest, and one is deleted only after the MANIFEST has the table that replaces it.
// So a record that a crash tore off the MANIFEST leaves no gap in the numbers, and one that was lost later
// does.

#include "storage/integrity.hpp"

#include "storage/fork_safety.hpp"
#include "storage/log_check.hpp"
#include "storage/opening.hpp"
#include "storage/read_only_files.hpp"
#include "storage/shortened_files.hpp"
#include "storage/status.hpp"

#include <rocksdb/db.h>
#include <rocksdb/file_system.h>
#include <rocksdb/perf_context.h>
#include <rocksdb/sst_file_reader.h>

#include <algorithm>
#include <set>

namespace troth::storage {
namespace {

using Number = rocksdb::SequenceNumber;

/// The changes of one write. Its record starts with the first number in 8 bytes, and their count in 4.
struct Write {
  Number first;
  Number count;
};

struct Log {
  std::string name;
  std::vector<Write> writes{};
};

class AsOf final : public rocksdb::Snapshot {
 public:
  explicit AsOf(Number number) : number_(number) {}

  [[nodiscard]] Number GetSequenceNumber() const override { return number_; }
  [[nodiscard]] std::int64_t GetUnixTime() const override { return 0; }
  [[nodiscard]] std::uint64_t GetTimestamp() const override { return 0; }

 private:
  Number number_;
};

/// A table that cannot be read has none: a crash cut its write short.
bool has_changes_after(Number number, const std::string& path, const rocksdb::Options& options) {
  rocksdb::SstFileReader table{options};
  if (!table.Open(path).ok()) return false;
  const AsOf moment{number};
  rocksdb::ReadOptions reading;
  reading.snapshot = &moment;
  const std::unique_ptr<rocksdb::Iterator> cursor{table.NewIterator(reading)};

  // A cursor shows no deletions. Only this counter tells that it has passed over a later one.
  const rocksdb::PerfLevel level = rocksdb::GetPerfLevel();
  rocksdb::SetPerfLevel(rocksdb::kEnableCount);
  const std::uint64_t& later = rocksdb::get_perf_context()->internal_recent_skipped_count;
  const std::uint64_t before = later;
  for (cursor->SeekToFirst(); cursor->Valid() && later == before;) cursor->Next();
  rocksdb::SetPerfLevel(level);
  return later != before;
}

class Inspection {
 public:
  Inspection(const Folder& folder, const std::shared_ptr<rocksdb::FileSystem>& files)
      : folder_(folder), files_(files) {
    check(files_->GetChildren(folder_.path(), {}, &names_, nullptr), "read", folder_.title());
    std::ranges::sort(names_, {}, [](const std::string& name) { return std::pair{name.size(), name}; });
  }

  /// Whether its creation stopped before RocksDB's part was done, so that it holds nothing.
  [[nodiscard]] bool is_blank() const {
    return folder_.is_new() && !has("CURRENT") && ending_in(".sst").empty() && ending_in(".log").empty();
  }

  /// Gives the name of the one in use, and the length of its whole records.
  [[nodiscard]] Lengths::value_type check_manifest() const {
    if (!has("CURRENT")) refuse(": its file CURRENT is missing");
    const std::string line = read("CURRENT");
    const std::string name = line.substr(0, line.size() - 1);
    if (!line.starts_with("MANIFEST-") || !line.ends_with('\n') || !has(name))
      refuse(": its file CURRENT names " + quote(name.substr(0, 40)) + ", and there is no such MANIFEST");
    const std::string manifest = read(name);
    check_records(name, manifest, true);
    return {name, read_records(manifest, [](std::string_view /*record*/) {})};
  }

  /// Oldest first.
  [[nodiscard]] std::vector<Log> check_logs() const {
    const std::vector<std::string> names = ending_in(".log");
    if (names.empty() && !folder_.is_new()) refuse(": its write-ahead log (*.log) is missing");
    // Only the last log with data can be torn. An opening starts one with an empty batch.
    constexpr std::size_t empty_batch = 19;
    std::vector<Log> logs;
    bool may_be_torn = true;
    for (auto name = names.rbegin(); name != names.rend(); ++name) {
      const std::string bytes = read(*name);
      check_records(*name, bytes, may_be_torn);
      may_be_torn = may_be_torn && bytes.find_last_not_of('\0') + 1 <= empty_batch;
      Log& log = *logs.insert(logs.begin(), Log{*name});
      read_records(bytes, [&](std::string_view record) {
        if (record.size() < 12) refuse(": a record of " + printable(log.name) + " is no batch");
        log.writes.push_back({little_endian(record.substr(0, 8)), little_endian(record.substr(8, 4))});
      });
    }
    return logs;
  }

  /// Checks the tables that the MANIFEST lists, and that they and the logs leave nothing out.
  void check_tables(rocksdb::Options options, Lengths lengths, const std::vector<Log>& logs) const {
    for (const Log& log : logs) lengths[log.name] = 0;
    const std::unique_ptr<rocksdb::Env> env =
        own_environment(with_read_only_files(with_shortened_files(files_, lengths)));
    options.env = env.get();
    std::unique_ptr<rocksdb::DB> tables;
    const rocksdb::Status status = open_rocksdb(options, folder_.path(), true, tables);
    if (status.IsPathNotFound()) refuse(": " + printable(status.ToString()));
    check(status, "open", folder_.title());
    check(tables->VerifyChecksum(), "read", folder_.title());

    const Number in_tables = tables->GetLatestSequenceNumber();
    if (last_number(logs, in_tables) > in_tables) return;
    // The logs are empty, so they show no gap. A table that the MANIFEST has lost does.
    std::vector<rocksdb::LiveFileMetaData> live;
    tables->GetLiveFilesMetaData(&live);
    std::set<std::string> listed;
    for (const rocksdb::LiveFileMetaData& table : live) listed.insert(table.relative_filename);
    for (const std::string& name : ending_in(".sst")) {
      if (!listed.contains(name) && has_changes_after(in_tables, folder_.path() / name, options))
        refuse(": its MANIFEST was cut short, and does not list " + printable(name));
    }
  }

 private:
  [[noreturn]] void refuse(const std::string& how) const { refuse_as_damaged(folder_.title(), how); }

  [[nodiscard]] bool has(const std::string& name) const { return std::ranges::count(names_, name) > 0; }

  [[nodiscard]] std::vector<std::string> ending_in(std::string_view suffix) const {
    std::vector<std::string> names = names_;
    std::erase_if(names, [&](const std::string& name) { return !name.ends_with(suffix); });
    return names;
  }

  [[nodiscard]] std::string read(const std::string& name) const {
    std::string bytes;
    check(rocksdb::ReadFileToString(files_.get(), folder_.path() / name, &bytes), "read", folder_.title());
    return bytes;
  }

  void check_records(const std::string& name, std::string_view bytes, bool may_be_torn) const {
    if (const std::optional<std::size_t> offset = find_damage(bytes, may_be_torn))
      refuse(" at byte " + std::to_string(*offset) + " of " + printable(name));
  }

  [[nodiscard]] Number last_number(const std::vector<Log>& logs, Number in_tables) const {
    Number next = in_tables + 1;
    for (const Log& log : logs) {
      for (const Write& write : log.writes) {
        if (write.first > next) {
          refuse(": " + std::to_string(write.first - next) + " changes are missing before those in " +
                 printable(log.name) + ". Its MANIFEST was cut short, or an earlier log is gone");
        }
        next = std::max(next, write.first + write.count);
      }
    }
    return next - 1;
  }

  const Folder& folder_;
  const std::shared_ptr<rocksdb::FileSystem>& files_;
  std::vector<std::string> names_;  // In the order of their numbers.
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> checked_files(const Folder& folder, const rocksdb::Options& options,
                                                   const std::shared_ptr<rocksdb::FileSystem>& files) {
  const Inspection inspection{folder, files};
  if (inspection.is_blank()) return files;
  const Lengths manifest{inspection.check_manifest()};
  inspection.check_tables(options, manifest, inspection.check_logs());
  return with_shortened_files(files, manifest);
}

}  // namespace troth::storage
