#pragma once

#include "coordinator/recovery/pass.hpp"

#include <troth/listener.hpp>

#include <map>

namespace troth::detail {

/// Sums up for a listener what the latest background pass over each resource has left.
class BacklogTally {
 public:
  /// `decisions` were read after the pass. A resource that did not answer keeps what it had.
  [[nodiscard]] Listener::Backlog add(const Pass& pass, const std::vector<Decision>& decisions);

 private:
  using Ages = std::map<TransactionId, std::optional<std::chrono::system_clock::time_point>>;
  std::map<std::string, Ages> undecided_;  // By resource.
};

}  // namespace troth::detail
