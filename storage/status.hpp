#pragma once

// RocksDB's statuses, as Troth's errors.

#include <troth/errors.hpp>

#include <rocksdb/status.h>

namespace troth::storage {

/// `how` follows the words "is damaged".
[[noreturn]] inline void refuse_as_damaged(const std::string& title, const std::string& how) {
  throw ResourceError{title + " is damaged" + how +
                      "\nhint: keep the folder as it is. Troth does not guess what it held"};
}

inline void check(const rocksdb::Status& status, const char* action, const std::string& title) {
  if (status.ok()) return;
  if (status.IsCorruption()) refuse_as_damaged(title, ": " + printable(status.ToString()));
  throw ResourceError{std::string{"cannot "} + action + " " + title + ": " + printable(status.ToString()) +
                      "\nhint: check the disk, its free space, and the folder's permissions"};
}

}  // namespace troth::storage
