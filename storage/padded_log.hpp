#pragma once

#include <cstddef>
#include <memory>

namespace rocksdb {
class Env;
}

namespace troth::storage {

inline constexpr std::size_t log_padding = 4096;

/// An environment in which an open write-ahead log is filled with zeros to the next multiple of
/// `log_padding`. Most syncs then change no file size, and so need no commit of the file system's own
/// journal.
[[nodiscard]] std::unique_ptr<rocksdb::Env> with_padded_logs(rocksdb::Env& env);

}  // namespace troth::storage
