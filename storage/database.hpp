#pragma once

#include "storage/folder.hpp"
#include "storage/fork_safety.hpp"

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace rocksdb {
class DB;
class Env;
}  // namespace rocksdb

namespace troth::storage {

/// To put a value, or with none to erase the key.
struct Change {
  std::string key;
  std::optional<std::string> value{};
};
using Batch = std::vector<Change>;

/// Gets each key and its value, and returns whether it wants more.
using Visitor = std::function<bool(std::string_view key, std::string_view value)>;

/// The file system of the stores that this thread opens from now on. Null for the real one.
rocksdb::Env*& environment();

/// One opening of RocksDB in a folder. Thread-safe. Every failure is a ResourceError.
class Database {
 public:
  Database(const Folder& folder, bool read_only, rocksdb::Env* env);
  ~Database();

  /// Applies all of the batch or none of it.
  void write(const Batch& batch, bool sync);

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const;

  /// Visits in order the keys that start with `prefix`, and are not before `from`.
  void scan(std::string_view prefix, std::string_view from, const Visitor& visit) const;

 private:
  std::string title_;
  std::unique_ptr<rocksdb::Env> env_;
  std::unique_ptr<rocksdb::DB> db_;
  std::optional<TimerUse> timer_;
};

}  // namespace troth::storage
