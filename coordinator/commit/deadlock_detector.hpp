#pragma once

#include "coordinator/commit/live_set.hpp"
#include "coordinator/protocol/wait_graph.hpp"

#include <map>

namespace troth::detail {

/// Breaks the cycles of waits that span resources, pools or suspended transactions, and that no server
/// can see. All of its tasks run on the background thread.
class DeadlockDetector {
 public:
  DeadlockDetector(const LiveSet& live, const Log& log, Duration timeout)
      : live_(live), log_(log), timeout_(timeout) {}

  /// One task for each resource, so that one that is down blinds the detector to no other. Never ends.
  Task<> watch(Resource& resource);

 private:
  struct Sighting {
    Deadline asked_at;
    Waits waits;
  };
  using Transactions = std::map<std::string, std::shared_ptr<Transaction>>;

  void judge();
  [[nodiscard]] protocol::WaitGraph graph_since(Deadline oldest, const Transactions& transactions) const;
  [[nodiscard]] std::string abort_one(const std::vector<std::string>& cycle,
                                      const Transactions& transactions) const;

  const LiveSet& live_;
  const Log& log_;
  Duration timeout_;
  std::map<const Resource*, Sighting> sightings_;
  Deadline suspected_since_ = no_deadline;
};

}  // namespace troth::detail
