#include "coordinator/commit/live_set.hpp"

namespace troth::detail {

void LiveSet::change_run(RunId run) {
  constexpr std::size_t most_kept = 8;
  const std::lock_guard lock{mutex_};
  if (former_runs_.size() == most_kept) former_runs_.erase(former_runs_.begin());
  former_runs_.push_back(run_.exchange(run));
}

TransactionId LiveSet::enter(std::weak_ptr<Transaction> transaction) {
  // The number is taken under the lock, so a snapshot has it either as running or as yet to come.
  const std::lock_guard lock{mutex_};
  TransactionId id = spare_id();
  running_.emplace(id.sequence, Entry{id.run, std::move(transaction)});
  return id;
}

void LiveSet::leave(const TransactionId& id) {
  const std::lock_guard lock{mutex_};
  running_.erase(id.sequence);
}

protocol::Live LiveSet::snapshot() const {
  const std::lock_guard lock{mutex_};
  protocol::Live live{.run = run_, .next = next_, .former_runs = former_runs_};
  for (const auto& [sequence, entry] : running_) {
    live.running.insert(sequence);
    if (entry.run != live.run) live.earlier_runs.insert(entry.run);
  }
  return live;
}

std::vector<std::shared_ptr<Transaction>> LiveSet::transactions() const {
  std::vector<std::shared_ptr<Transaction>> transactions;
  const std::lock_guard lock{mutex_};
  for (const auto& entry : running_) {
    if (auto transaction = entry.second.transaction.lock()) transactions.push_back(std::move(transaction));
  }
  return transactions;
}

}  // namespace troth::detail
