#pragma once

#include "coordinator/protocol/recovery.hpp"

#include <troth/xid.hpp>

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

namespace troth::detail {

class Transaction;

/// Numbers this run's transactions, and knows which are running. Recovery leaves those alone. Thread-safe.
class LiveSet {
 public:
  LiveSet(RunId run, std::string label) : run_(run), label_(std::move(label)) {}

  [[nodiscard]] RunId run() const { return run_; }
  [[nodiscard]] std::uint64_t next_sequence() const { return next_; }

  /// Later transactions get this run. The numbers go on.
  void change_run(RunId run);

  [[nodiscard]] TransactionId enter(std::weak_ptr<Transaction> transaction);
  void leave(const TransactionId& id);

  /// An id for a transaction that has ended without a branch.
  [[nodiscard]] TransactionId spare_id() { return {run_, next_++, label_}; }

  [[nodiscard]] protocol::Live snapshot() const;
  [[nodiscard]] std::vector<std::shared_ptr<Transaction>> transactions() const;

 private:
  struct Entry {
    RunId run;
    std::weak_ptr<Transaction> transaction;
  };

  std::atomic<RunId> run_;
  std::string label_;
  std::atomic<std::uint64_t> next_ = 1;
  mutable std::mutex mutex_;
  std::map<std::uint64_t, Entry> running_;
  std::vector<RunId> former_runs_;
};

}  // namespace troth::detail
