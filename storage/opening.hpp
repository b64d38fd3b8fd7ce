#pragma once

// Opens RocksDB in the way that its version has.

#include <rocksdb/db.h>
#include <rocksdb/version.h>

#include <memory>
#include <string>

namespace troth::storage {

[[nodiscard]] inline rocksdb::Status open_rocksdb(const rocksdb::Options& options, const std::string& path,
                                                  bool read_only, std::unique_ptr<rocksdb::DB>& db) {
#if ROCKSDB_MAJOR >= 10
  return read_only ? rocksdb::DB::OpenForReadOnly(options, path, &db) : rocksdb::DB::Open(options, path, &db);
#else
  rocksdb::DB* opened = nullptr;
  rocksdb::Status status = read_only ? rocksdb::DB::OpenForReadOnly(options, path, &opened)
                                     : rocksdb::DB::Open(options, path, &opened);
  db.reset(opened);
  return status;
#endif
}

}  // namespace troth::storage
