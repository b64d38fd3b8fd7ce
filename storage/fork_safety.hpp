#pragma once

// RocksDB keeps threads and a list of locked files for the whole process. A forked child has that state
// without the threads, so a database must depend on none of it.

#include <functional>
#include <memory>

namespace rocksdb {
class Env;
class FileSystem;
}  // namespace rocksdb

namespace troth::storage {

/// An environment for one database, with its own threads to flush and compact, and its own hold on `LOCK`.
[[nodiscard]] std::unique_ptr<rocksdb::Env> own_environment(
    const std::shared_ptr<rocksdb::FileSystem>& files);

/// Stands for a database that is open for writing, and is made once it is.
///
/// While there is one, RocksDB runs a timer thread, which no option turns off. A child that is forked then
/// would wait for that thread for ever, in a static destructor. So its `exit` stops short of that destructor:
/// it flushes the standard streams, and ends with the status that it was given.
class TimerUse {
 public:
  /// `pause` comes if the database is still open when `exit` comes to the statics that its background work
  /// needs.
  explicit TimerUse(std::function<void()> pause);
  TimerUse(const TimerUse&) = delete;
  TimerUse& operator=(const TimerUse&) = delete;
  ~TimerUse();

  /// Whether `exit` has come to the destructor of that timer.
  [[nodiscard]] static bool is_gone();

 private:
  std::function<void()> pause_;
};

}  // namespace troth::storage
