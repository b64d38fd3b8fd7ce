#pragma once

#include "storage/database.hpp"
#include "storage/folder.hpp"

#include <troth/task.hpp>

#include <condition_variable>
#include <mutex>
#include <shared_mutex>
#include <thread>

namespace troth::storage {

/// An ordered map on disk, in which concurrent writes share a sync. Thread-safe.
///
/// After a write fails, nobody knows what is on disk. Every call then throws, until the store has opened
/// its folder again, which it keeps trying by itself.
class Store {
  struct Group;

 public:
  using Ticket = std::shared_ptr<Group>;

  /// Throws ConfigError. In a forked child every call throws IllegalState, and the owner must not destroy it.
  Store(const std::filesystem::path& path, Format format, Access access);
  ~Store();

  [[nodiscard]] bool is_inherited() const { return home_.is_inherited(); }
  void refuse_if_inherited() const;

  [[nodiscard]] const Folder& folder() const { return folder_; }
  [[nodiscard]] bool read_only() const { return read_only_; }
  void check_writable() const;

  /// Batches become durable, and only then visible, in the order in which they were submitted.
  [[nodiscard]] Ticket submit(Batch batch);
  /// Throws Refusal if the batch was certainly not written. After any other error, it may have been.
  Task<> durable(Ticket ticket);
  Task<> write(Batch batch) { return durable(submit(std::move(batch))); }

  /// The change travels with the next write or flush. A crash or a failure may lose it.
  void write_lazily(Change change);

  /// Ends when reads give the final answer on every batch that was submitted before.
  Task<> flush();

  [[nodiscard]] std::optional<std::string> get(std::string_view key) const;
  void scan(std::string_view prefix, const Visitor& visit, std::string_view from = {}) const;

 private:
  void write_pending(std::unique_lock<std::mutex>& lock);
  void serve();
  void reopen(std::unique_lock<std::mutex>& lock);
  void throw_if_failed() const;
  [[nodiscard]] std::shared_lock<std::shared_mutex> start_reading() const;

  HomeProcess home_;
  Folder folder_;
  bool read_only_;
  rocksdb::Env* env_ = environment();
  mutable std::shared_mutex reopening_;
  std::optional<Database> database_;

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  Ticket pending_;
  Ticket writing_;
  std::exception_ptr failure_;
  bool closing_ = false;
  std::thread writer_;
};

}  // namespace troth::storage
