#include "coordinator/protocol/recovery.hpp"

#include "coordinator/protocol/vote.hpp"

#include <algorithm>

namespace troth::protocol {
namespace {

/// Past this, the oldest are dropped. That costs nothing unless a server then changes its history.
constexpr std::size_t max_undecided = 10'000;

const Run* find_run(const std::vector<Run>& runs, RunId id) {
  const auto run = std::ranges::find(runs, id, &Run::id);
  return run == runs.end() ? nullptr : &*run;
}

/// Whether the scan is of that store, or of the copy that has taken its place.
bool is_scanned(const Evidence& evidence, const std::string& server) {
  return server == evidence.scan.server ||
         (evidence.ancestry.is_heir && std::ranges::count(evidence.ancestry.servers, server) > 0);
}

bool speaks_for(const Evidence& evidence, const Participant& participant) {
  return participant.server.empty() || is_scanned(evidence, participant.server);
}

/// Whether the scanned server has only replicated a branch of another resource. To end it would stop that.
bool is_a_replicated_branch(const Evidence& evidence, const Decision* decision, const Xid& xid) {
  if (xid.branch == Xid::branch_for(evidence.resource)) return false;
  if (decision != nullptr) {
    return std::ranges::any_of(decision->participants, [&](const Participant& participant) {
      return participant.stage == Stage::database && xid_of(*decision, participant) == xid &&
             !speaks_for(evidence, participant);
    });
  }
  const Run* run = find_run(evidence.runs, xid.transaction.run);
  if (run == nullptr) return false;
  bool has_a_site = false;
  for (const Site& site : run->sites) {
    if (Xid::branch_for(site.resource) != xid.branch) continue;
    if (is_scanned(evidence, site.server)) return false;
    has_a_site = true;
  }
  return has_a_site;
}

/// Whether the server has had one history since the transaction began, and so has lost no commit of it. Only
/// the branch's own resource counts: a shard that was split off another keeps its identity.
bool has_same_history(const Run& run, const Evidence& evidence, const Xid& xid) {
  return std::ranges::any_of(run.sites, [&](const Site& site) {
    if (Xid::branch_for(site.resource) != xid.branch) return false;
    // A copy may be a backup, from before a commit that its original went on to make.
    if (site.server != evidence.scan.server && evidence.ancestry.is_unconfirmed) return false;
    return is_scanned(evidence, site.server) && site.history == evidence.scan.history &&
           xid.transaction.sequence >= site.since;
  });
}

}  // namespace

Xid xid_of(const Decision& decision, const Participant& participant) {
  return {decision.transaction, Xid::branch_for(participant.resource)};
}

bool is_recovered_here(const Evidence& evidence, const Decision& decision) {
  return !evidence.live.contains(decision.transaction) &&
         !is_left_to_its_run(evidence.runs, evidence.live.run, decision.transaction, &decision);
}

bool was_used(const std::string& resource, const std::vector<Run>& runs,
              const std::vector<Decision>& decisions) {
  const auto prepared_there = [&](const Run& run) {
    return std::ranges::count(run.sites, resource, &Site::resource) > 0;
  };
  const auto decided_there = [&](const Decision& decision) {
    return std::ranges::count(decision.participants, resource, &Participant::resource) > 0;
  };
  return std::ranges::any_of(runs, prepared_there) || std::ranges::any_of(decisions, decided_there);
}

std::vector<RunId> dead_runs(const Evidence& evidence) {
  std::vector<RunId> dead;
  for (const Run& run : evidence.runs) {
    if (run.id != evidence.live.run && run.state == RunState::dead) dead.push_back(run.id);
  }
  return dead;
}

bool is_left_to_its_run(const std::vector<Run>& runs, RunId own, const TransactionId& transaction,
                        const Decision* decision) {
  if (transaction.run == own || (decision != nullptr && decision->stalled)) return false;
  const Run* run = find_run(runs, transaction.run);
  return run != nullptr && (run->state == RunState::alive || run->state == RunState::lapsed);
}

std::vector<Step> Recovery::plan(const Evidence& evidence) {
  std::map<TransactionId, const Decision*> decisions;
  for (const Decision& decision : evidence.decisions) decisions[decision.transaction] = &decision;
  std::erase_if(progress_, [&](const auto& entry) {
    return entry.second.noted_at < evidence.began_at && !decisions.contains(entry.first);
  });

  std::vector<Step> steps;
  std::set<std::string> prepared;
  for (const PreparedBranch& branch : evidence.scan.prepared) {
    prepared.insert(branch.id);
    const std::optional<Xid> xid = parse_xid(branch.id);
    if (!xid) {
      steps.push_back(
          {Xid::is_newer_format(branch.id) ? Action::leave_newer_format : Action::leave_foreign, branch});
      continue;
    }
    if (evidence.live.contains(xid->transaction)) continue;
    const auto decided = decisions.find(xid->transaction);
    const Decision* decision = decided == decisions.end() ? nullptr : decided->second;
    if (is_left_to_its_run(evidence.runs, evidence.live.run, xid->transaction, decision)) {
      steps.push_back({Action::leave_running, branch, xid});
    } else if (is_a_replicated_branch(evidence, decision, *xid)) {
      steps.push_back({Action::leave_copy, branch, xid});
    } else if (decision != nullptr && decision->is_a_vote()) {
      steps.push_back({Action::wait_for_caller, branch, xid, decision});
    } else if (decision != nullptr) {
      steps.push_back(decided_step(evidence, {Action::commit, branch, xid, decision}));
    } else {
      steps.push_back({without_decision(evidence, *xid), branch, xid});
    }
  }

  for (const Decision& decision : evidence.decisions) {
    if (!is_recovered_here(evidence, decision)) continue;
    for (const Participant& participant : decision.participants) {
      if (participant.resource != evidence.resource) continue;
      const Xid xid = xid_of(decision, participant);
      const PreparedBranch branch{to_string(xid)};
      if (prepared.contains(branch.id) || ending_of(decision, participant) != Ending::unknown) continue;
      if (!speaks_for(evidence, participant)) {
        steps.push_back({Action::wrong_server, branch, xid, &decision});
      } else if (decision.is_a_vote()) {
        steps.push_back({Action::missing_from_vote, branch, xid, &decision});
      } else {
        steps.push_back({Action::inquire, branch, xid, &decision, &participant});
      }
    }
  }
  return steps;
}

/// No decision means rollback only if this journal would have held it, and would hold it still.
Action Recovery::without_decision(const Evidence& evidence, const Xid& xid) const {
  if (undecided_.contains(xid.transaction)) return Action::roll_back;
  const Run* run = find_run(evidence.runs, xid.transaction.run);
  if (run == nullptr) return Action::leave_unknown_run;
  if (run->state == RunState::inherited) return Action::leave_inherited;
  return has_same_history(*run, evidence, xid) ? Action::roll_back : Action::leave_other_history;
}

Step Recovery::decided_step(const Evidence& evidence, Step step) const {
  if (step.decision->intent == Ending::rolled_back) step.action = Action::roll_back;
  for (const Participant& participant : step.decision->participants) {
    if (xid_of(*step.decision, participant) != step.xid) continue;
    // A database that was split off another keeps its identity, and has copies of its branches.
    const bool may_be_a_copy =
        participant.resource != evidence.resource && participant.stage == Stage::database;
    if (speaks_for(evidence, participant) && !may_be_a_copy) step.participant = &participant;
    if (step.action != Action::commit || participant.stage != Stage::queue) continue;
    if (!databases_ended(*step.decision)) {
      step.action = Action::wait_for_databases;
    } else if (databases_rolled_back(*step.decision)) {
      step.action = Action::wait_for_operator;
    }
  }
  return step;
}

bool Recovery::confirm(const Decision& decision, const Participant& participant, Ending ending) {
  if (decision.intent == Ending::committed) undecided_.erase(decision.transaction);
  note(decision, participant, ending);
  return participant.stage == Stage::database && databases_ended(decision);
}

void Recovery::adopt(const Decision& decision) {
  for (const Participant& participant : decision.participants) {
    if (participant.ending != Ending::unknown) note(decision, participant, participant.ending);
  }
}

void Recovery::adopt_undecided(const TransactionId& transaction) {
  if (undecided_.size() >= max_undecided) undecided_.erase(undecided_.begin());
  undecided_.insert(transaction);
}

void Recovery::note(const Decision& decision, const Participant& participant, Ending ending) {
  Progress& progress = progress_[decision.transaction];
  progress.endings[participant.resource] = ending;
  progress.noted_at = passes_;
}

Decision Recovery::progress_of(Decision decision) const {
  for (Participant& participant : decision.participants)
    participant.ending = ending_of(decision, participant);
  return decision;
}

Ending Recovery::ending_of(const Decision& decision, const Participant& participant) const {
  const auto progress = progress_.find(decision.transaction);
  if (participant.ending != Ending::unknown || progress == progress_.end()) return participant.ending;
  const auto ending = progress->second.endings.find(participant.resource);
  return ending == progress->second.endings.end() ? Ending::unknown : ending->second;
}

bool Recovery::databases_ended(const Decision& decision) const {
  return decision.hidden || std::ranges::all_of(decision.participants, [&](const Participant& participant) {
           return participant.stage != Stage::database || ending_of(decision, participant) != Ending::unknown;
         });
}

bool Recovery::databases_rolled_back(const Decision& decision) const {
  bool has_one = false;
  for (const Participant& participant : decision.participants) {
    if (participant.stage != Stage::database) continue;
    if (ending_of(decision, participant) != Ending::rolled_back) return false;
    has_one = true;
  }
  return has_one && !decision.hidden;
}

Sequel Recovery::end_pass(const Evidence& evidence, const std::set<RunId>& remaining) {
  Sequel sequel{.spent_runs = spent_runs(evidence, remaining)};
  for (const Decision& recorded : evidence.decisions) {
    if (!is_recovered_here(evidence, recorded)) continue;
    Decision now = progress_of(recorded);
    const bool is_over = has_ended(now);
    const bool is_news = evidence.is_shared && !now.stalled && now.transaction.run == evidence.live.run;
    if (is_over && (!now.is_heuristic() || now.hidden) && !is_owed_to_caller(now)) {
      sequel.finished.push_back(now.transaction);
    } else if (is_news || ((is_over || now.is_heuristic()) && now != recorded)) {
      now.stalled = true;
      sequel.amended.push_back(std::move(now));
    }
  }
  return sequel;
}

std::vector<RunId> Recovery::spent_runs(const Evidence& evidence, const std::set<RunId>& remaining) {
  std::set<RunId> decided;
  for (const Decision& decision : evidence.decisions) {
    if (!is_only_a_reminder(decision)) decided.insert(decision.transaction.run);
  }
  std::erase_if(cleared_, [&](const auto& entry) { return find_run(evidence.runs, entry.first) == nullptr; });

  std::vector<RunId> spent;
  for (const RunId id : dead_runs(evidence)) {
    if (find_run(evidence.runs, id)->may_prepare || evidence.live.earlier_runs.contains(id)) continue;
    if (std::ranges::count(evidence.scan.lingering_runs, id) > 0 || remaining.contains(id)) continue;
    Cleared& cleared = cleared_[id];
    cleared.servers.insert(evidence.scan.server);
    if (evidence.ancestry.is_heir)
      cleared.servers.insert(evidence.ancestry.servers.begin(), evidence.ancestry.servers.end());
    cleared.resources.insert(evidence.resource);
    const auto is_clear = [&](const Site& site) { return cleared.servers.contains(site.server); };
    const bool everywhere =
        cleared.resources == resources_ && std::ranges::all_of(find_run(evidence.runs, id)->sites, is_clear);
    if (everywhere && !decided.contains(id)) spent.push_back(id);
  }
  return spent;
}

}  // namespace troth::protocol
