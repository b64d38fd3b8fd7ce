#include "storage/database.hpp"

#include "storage/file_formats.hpp"
#include "storage/integrity.hpp"
#include "storage/opening.hpp"
#include "storage/padded_log.hpp"
#include "storage/read_only_files.hpp"
#include "storage/status.hpp"

#include <rocksdb/db.h>
#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <rocksdb/utilities/table_properties_collectors.h>

#include <algorithm>
#include <future>

namespace troth::storage {
namespace {

constexpr std::size_t mebibyte = std::size_t{1} << 20U;

/// RocksDB's own diary would grow with every flush. Its errors reach Troth as statuses.
class Silence final : public rocksdb::Logger {
 public:
  Silence() : Logger(rocksdb::HEADER_LEVEL) {}
  using Logger::Logv;
  void Logv(const char* /*format*/, va_list /*arguments*/) override {}
};

rocksdb::Options options_for(const Folder& folder) {
  rocksdb::Options options;
  pin_file_formats(options);
  options.create_if_missing = folder.is_new();
  options.info_log = std::make_shared<Silence>();
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  options.max_file_opening_threads = 1;

  // checked_files has refused all but a torn tail, which this mode drops.
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kPointInTimeRecovery;
  options.track_and_verify_wals_in_manifest = true;
  // Opening writes what it replayed to a new, synced table. So what it finds after a failed sync is durable.
  options.avoid_flush_during_recovery = false;
  options.max_bgerror_resume_count = 0;

  // Nearly every record is deleted soon. Keep the files small, and compact the deletions away.
  options.write_buffer_size = 2 * mebibyte;
  options.max_write_buffer_number = 3;
  options.max_manifest_file_size = mebibyte / 4;
  options.manifest_preallocation_size = 0;
  options.max_open_files = 64;
  options.allow_fallocate = false;
  options.table_properties_collector_factories.push_back(
      rocksdb::NewCompactOnDeletionCollectorFactory(1024, 512, 0.5));
  return options;
}

/// RocksDB keeps data for each thread, and frees the main thread's at exit. A global's destructor may come
/// later.
template <class Call>
auto on_a_sound_thread(Call call) {
  return TimerUse::is_gone() ? std::async(std::launch::async, call).get() : call();
}

/// The first key after all that start with the prefix, which starts with a letter.
std::string successor(std::string_view prefix) {
  std::string key{prefix.substr(0, prefix.find_last_not_of('\xff') + 1)};
  key.back() = static_cast<char>(static_cast<unsigned char>(key.back()) + 1);
  return key;
}

}  // namespace

rocksdb::Env*& environment() {
  thread_local rocksdb::Env* env = nullptr;
  return env;
}

Database::Database(const Folder& folder, bool read_only, rocksdb::Env* env) : title_(folder.title()) {
  const ForkPause pause;  // RocksDB takes locks of the whole process while it opens and closes.
  rocksdb::Options options = options_for(folder);
  const auto& files = (env != nullptr ? env : rocksdb::Env::Default())->GetFileSystem();
  const auto checked = checked_files(folder, options, files);
  env_ = own_environment(read_only ? with_read_only_files(checked) : with_padded_logs(checked));
  options.env = env_.get();
  check(open_rocksdb(options, folder.path(), read_only, db_), "open", title_);
  if (read_only) return;

  // A log that a crash left may end in many zeros, or be torn. It must not come back beside one with data.
  std::unique_ptr<rocksdb::FSDirectory> directory;
  check(files->NewDirectory(folder.path(), {}, &directory, nullptr), "open", title_);
  check(directory->Fsync({}, nullptr), "open", title_);
  timer_.emplace([db = db_.get()] { static_cast<void>(db->PauseBackgroundWork()); });
}

Database::~Database() {
  const ForkPause pause;
  // A manager in a global outlasts RocksDB's own statics, which a close needs. What it wrote is in the log.
  if (TimerUse::is_gone()) {
    leave_alone(std::move(db_));
    leave_alone(std::move(env_));
  }
  timer_.reset();
  db_.reset();
}

void Database::write(const Batch& batch, bool sync) {
  rocksdb::WriteBatch changes;
  for (const Change& change : batch) {
    check(change.value ? changes.Put(change.key, *change.value) : changes.Delete(change.key), "write",
          title_);
  }
  rocksdb::WriteOptions options;
  options.sync = sync;
  options.no_slowdown = TimerUse::is_gone();  // No flush would ever end the wait.
  check(on_a_sound_thread([&] { return db_->Write(options, &changes); }), "write", title_);
}

std::optional<std::string> Database::get(std::string_view key) const {
  std::string value;
  const rocksdb::Status status =
      on_a_sound_thread([&] { return db_->Get(rocksdb::ReadOptions{}, key, &value); });
  if (status.IsNotFound()) return std::nullopt;
  check(status, "read", title_);
  return value;
}

void Database::scan(std::string_view prefix, std::string_view from, const Visitor& visit) const {
  const std::string end = successor(prefix);
  const rocksdb::Slice bound{end};
  rocksdb::ReadOptions options;
  options.iterate_upper_bound = &bound;
  const std::unique_ptr<rocksdb::Iterator> cursor{
      on_a_sound_thread([&] { return db_->NewIterator(options); })};
  for (cursor->Seek(std::max(prefix, from)); cursor->Valid(); cursor->Next()) {
    if (!visit(cursor->key().ToStringView(), cursor->value().ToStringView())) return;
  }
  check(cursor->status(), "read", title_);
}

}  // namespace troth::storage
