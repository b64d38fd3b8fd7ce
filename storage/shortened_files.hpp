#pragma once

#include <cstddef>
#include <map>
#include <memory>
#include <string>

namespace rocksdb {
class FileSystem;
}

namespace troth::storage {

/// By the name of a file in a database's folder.
using Lengths = std::map<std::string, std::size_t>;

/// A file system in which RocksDB finds those logs to end after that many bytes. The disk does not change.
[[nodiscard]] std::shared_ptr<rocksdb::FileSystem> with_shortened_files(
    const std::shared_ptr<rocksdb::FileSystem>& files, Lengths lengths);

}  // namespace troth::storage
