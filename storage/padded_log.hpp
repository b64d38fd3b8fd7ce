#pragma once

#include <cstddef>
#include <memory>

namespace rocksdb {
class FileSystem;
}

namespace troth::storage {

inline constexpr std::size_t log_padding = 4096;

/// A file system in which an open write-ahead log is filled with zeros to the next multiple of
/// `log_padding`. Most syncs then change no file size, and so need no commit of the file system's own
/// journal.
[[nodiscard]] std::shared_ptr<rocksdb::FileSystem> with_padded_logs(
    const std::shared_ptr<rocksdb::FileSystem>& files);

}  // namespace troth::storage
