#include "coordinator/commit/deadlock_detector.hpp"

#include "coordinator/commit/transaction.hpp"

#include <algorithm>

namespace troth::detail {

Task<> DeadlockDetector::watch(Resource& resource) {
  // A wait counts after a quarter of the timeout. It is then seen, and seen again, an eighth apart.
  const Duration interval = std::max(timeout_ / 8, Duration{1});
  for (;;) {
    co_await sleep_for(interval);
    Sighting sighting{Deadline::clock::now(), {}};
    try {
      sighting.waits = co_await resource.waits(timeout_ / 4);
    } catch (...) {
      log_.debug("resource " + quote(resource.name()) +
                 " did not list its waits: " + describe(std::current_exception()));
    }
    const bool anyone_waits = !sighting.waits.blocked.empty();
    const bool anyone_waited = !sightings_[&resource].waits.blocked.empty();
    sightings_[&resource] = std::move(sighting);
    if (anyone_waits || anyone_waited) judge();
  }
}

protocol::WaitGraph DeadlockDetector::graph_since(Deadline oldest, const Transactions& transactions) const {
  protocol::WaitGraph graph;
  for (const auto& entry : sightings_) {
    if (entry.second.asked_at >= oldest) graph.add(entry.second.waits);
  }
  Waits suspensions;
  for (const auto& [id, transaction] : transactions) {
    if (transaction->abort_reason()) graph.remove(id);
    if (Transaction* outer = transaction->suspended())
      suspensions.blocked.push_back({to_string(outer->id()), {id}});
  }
  graph.add(suspensions);
  return graph;
}

void DeadlockDetector::judge() {
  Transactions transactions;
  for (const std::shared_ptr<Transaction>& transaction : live_.transactions()) {
    transactions[to_string(transaction->id())] = transaction;
  }
  const Deadline now = Deadline::clock::now();
  if (graph_since(now - timeout_ * 4, transactions).find_deadlock().empty()) {
    suspected_since_ = no_deadline;
    return;
  }
  // Resources answer at different moments, so their waits may never have held together. A cycle is real
  // if each resource shows its part again, when asked after the whole was first seen.
  suspected_since_ = std::min(suspected_since_, now);
  protocol::WaitGraph graph = graph_since(suspected_since_, transactions);
  for (std::vector<std::string> cycle = graph.find_deadlock(); !cycle.empty();
       cycle = graph.find_deadlock()) {
    graph.remove(abort_one(cycle, transactions));
    suspected_since_ = no_deadline;
  }
}

/// The youngest has done the least, and an inner transaction is the one that waits.
std::string DeadlockDetector::abort_one(const std::vector<std::string>& cycle,
                                        const Transactions& transactions) const {
  std::vector<Transaction*> members;
  for (const std::string& party : cycle) {
    if (const auto member = transactions.find(party); member != transactions.end())
      members.push_back(member->second.get());
  }
  const auto rank = [&](Transaction* member) {
    const bool is_suspended = std::ranges::count(members, member, &Transaction::suspended) > 0;
    return std::pair{!is_suspended, member->id().sequence};
  };
  std::vector<Transaction*> candidates = members;
  std::ranges::sort(candidates, std::greater{}, rank);

  for (Transaction* victim : candidates) {
    std::string others;
    for (Transaction* member : members) {
      if (member != victim) others += (others.empty() ? "" : ", ") + member->title();
    }
    const std::exception_ptr reason = victim->rolled_back<Deadlock>(
        others.empty()
            ? "it was in a deadlock with another of its own branches\nhint: check that no two of its "
              "resources are the same database"
            : "it was in a deadlock with " + others +
                  "\nhint: retry it. To avoid this, use resources and rows in one order, and keep an "
                  "inner transaction off the rows of its outer one",
        Cause{.retryable = true});
    if (!victim->abort(reason)) continue;
    log_.warn(describe(reason));
    return to_string(victim->id());
  }
  return cycle.front();
}

}  // namespace troth::detail
