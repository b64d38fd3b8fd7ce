#pragma once

#include <cstddef>
#include <memory>

namespace rocksdb {
class FileSystem;
}

namespace troth::storage {

inline constexpr std::size_t log_padding = 4096;

/// A file system in which the newest write-ahead log is filled with zeros ahead of its writes. Nearly all
/// syncs then change no file size, and so need no commit of the file system's own journal, which takes three
/// times as long. An older log ends at the next multiple of `log_padding`, so that more zeros there show
/// damage.
[[nodiscard]] std::shared_ptr<rocksdb::FileSystem> with_padded_logs(
    const std::shared_ptr<rocksdb::FileSystem>& files);

}  // namespace troth::storage
