#pragma once

#include "storage/folder.hpp"

#include <memory>

namespace rocksdb {
class FileSystem;
struct Options;
}  // namespace rocksdb

namespace troth::storage {

/// Reads the whole folder, changes nothing, and throws ResourceError unless it holds every write but a torn
/// last one. Gives the file system to open it with, which hides the torn end of a MANIFEST.
///
/// It must come before RocksDB opens the folder for writing. That takes a short MANIFEST for a torn one, and
/// deletes the tables that it does not list.
[[nodiscard]] std::shared_ptr<rocksdb::FileSystem> checked_files(
    const Folder& folder, const rocksdb::Options& options, const std::shared_ptr<rocksdb::FileSystem>& files);

}  // namespace troth::storage
