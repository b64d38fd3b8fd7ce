#include "coordinator/recovery/backlog.hpp"

#include "coordinator/protocol/vote.hpp"

#include <algorithm>

namespace troth::detail {

Listener::Backlog BacklogTally::add(const Pass& pass, const std::vector<Decision>& decisions) {
  const protocol::Evidence& evidence = pass.evidence();
  Ages& here = undecided_[evidence.resource];
  if (pass.scanned()) here.clear();
  for (const Finding& finding : pass.findings()) {
    const protocol::Step& step = finding.step;
    if (!step.xid || step.decision != nullptr || finding.state != BranchState::prepared) continue;
    const bool has_an_owner =
        step.action == protocol::Action::leave_running || step.action == protocol::Action::leave_copy ||
        (step.xid->transaction.run != evidence.live.run &&
         std::ranges::count(evidence.scan.connected_runs, step.xid->transaction.run) > 0);
    if (!has_an_owner) here[step.xid->transaction] = step.branch.since;
  }

  Listener::Backlog backlog;
  Ages all;
  for (const auto& entry : undecided_) all.insert(entry.second.begin(), entry.second.end());
  for (const Decision& decision : decisions) {
    if (decision.hidden || protocol::is_only_a_reminder(decision) ||
        !protocol::is_recovered_here(evidence, decision))
      continue;
    all[decision.transaction] = decision.decided_at;
    if (decision.is_heuristic()) ++backlog.heuristic;
  }
  backlog.unfinished = all.size();
  for (const auto& entry : all) {
    if (entry.second && (!backlog.oldest || entry.second < backlog.oldest)) backlog.oldest = entry.second;
  }
  return backlog;
}

}  // namespace troth::detail
