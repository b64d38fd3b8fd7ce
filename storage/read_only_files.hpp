#pragma once

#include <memory>

namespace rocksdb {
class FileSystem;
}

namespace troth::storage {

/// A file system that refuses to write, rename or delete a file.
///
/// RocksDB's own read-only mode is not enough. Some versions from 11.1 to 11.5 delete, as they close, each
/// table that the MANIFEST does not list. If that was cut short, they are the only sign of it.
[[nodiscard]] std::shared_ptr<rocksdb::FileSystem> with_read_only_files(
    const std::shared_ptr<rocksdb::FileSystem>& files);

}  // namespace troth::storage
