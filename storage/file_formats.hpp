#pragma once

namespace rocksdb {
struct Options;
}

namespace troth::storage {

/// Has any RocksDB write the files that 7.8 writes, whatever its own defaults are. Those are the files that
/// `checked_files` understands, and with them a folder can go back to a build that has an older RocksDB.
void pin_file_formats(rocksdb::Options& options);

}  // namespace troth::storage
