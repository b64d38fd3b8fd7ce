#include "storage/file_formats.hpp"

#include <rocksdb/options.h>
#include <rocksdb/table.h>

namespace troth::storage {
namespace {

/// A template, so that it can name options that this RocksDB may lack.
template <class Options>
void turn_off_later_features(Options& options) {
  // It starts each log with a record of another type.
  if constexpr (requires { options.track_and_verify_wals; }) options.track_and_verify_wals = false;
  // A torn end of the MANIFEST is hidden and not cut off, so nothing may be appended to it.
  if constexpr (requires { options.reuse_manifest_on_open; }) options.reuse_manifest_on_open = false;
  // The check for damage expects an opening to record what it replayed, and a log to begin when the last
  // ends.
  if constexpr (requires { options.optimize_manifest_for_recovery; })
    options.optimize_manifest_for_recovery = false;
  if constexpr (requires { options.async_wal_precreate; }) options.async_wal_precreate = false;
  // An opening must fail if a table is missing.
  if constexpr (requires { options.open_files_async; }) options.open_files_async = false;
}

}  // namespace

void pin_file_formats(rocksdb::Options& options) {
  // The default is 6 since RocksDB 9.0, and 7 since 10.11. Neither can be read by 7.8.
  rocksdb::BlockBasedTableOptions tables;
  tables.format_version = 5;
  tables.checksum = rocksdb::kXXH3;
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(tables));

  // Each build of RocksDB has its own choice of compressors.
  options.compression = rocksdb::kNoCompression;
  options.wal_compression = rocksdb::kNoCompression;
  // A recycled log has records of other types, and valid ones after its end.
  options.recycle_log_file_num = 0;
  options.write_dbid_to_manifest = false;
  options.level_compaction_dynamic_level_bytes = false;
  turn_off_later_features(options);
}

}  // namespace troth::storage
