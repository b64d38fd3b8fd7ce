#include "resources/service/tally.hpp"

#include <algorithm>

namespace troth::service {

std::uint64_t Tally::begin_call() {
  unanswered_.insert(next_call_);
  return next_call_++;
}

bool Tally::take(const calls::Account& receipt) {
  if (!receipt.part.empty()) {
    if (!journal_.empty() && journal_ != receipt.journal) return false;
    journal_ = receipt.journal;
    Part& part = parts_[receipt.part];
    part.calls.insert(receipt.call);
    part.wrote = part.wrote || receipt.wrote;
  }
  unanswered_.erase(receipt.call);
  return true;
}

std::optional<std::uint64_t> Tally::unanswered() const {
  if (unanswered_.empty()) return std::nullopt;
  return *unanswered_.begin();
}

std::vector<std::uint64_t> Tally::savepoints() const {
  std::vector<std::uint64_t> distinct = savepoints_;
  distinct.erase(std::unique(distinct.begin(), distinct.end()), distinct.end());
  return distinct;
}

Tally::Undoing Tally::return_to(std::size_t depth) {
  savepoints_.resize(depth);
  Undoing undoing{savepoints_.back()};
  for (auto& [id, part] : parts_) {
    const auto first = part.calls.lower_bound(undoing.from);
    if (first != part.calls.end()) undoing.parts.push_back(id);
    part.calls.erase(first, part.calls.end());
  }
  return undoing;
}

}  // namespace troth::service
