#include "coordinator/recovery/report.hpp"

#include "base/batch_label.hpp"
#include "base/calls.hpp"
#include "coordinator/protocol/vote.hpp"

#include <troth/text.hpp>

#include <algorithm>

namespace troth {

bool Report::clean() const {
  return unfinished.empty() && std::ranges::all_of(resources, [](const ResourceReport& resource) {
           return resource.error.empty();
         });
}

namespace detail {
namespace {

using protocol::Action;

Verdict verdict_of(Action action) {
  switch (action) {
    case Action::roll_back: return Verdict::roll_back;
    case Action::leave_running: return Verdict::running;
    case Action::leave_inherited:
    case Action::leave_other_history: return Verdict::uncertain;
    case Action::leave_unknown_run:
    case Action::leave_newer_format: return Verdict::unknown_run;
    case Action::leave_foreign: return Verdict::foreign;
    case Action::wait_for_caller:
    case Action::missing_from_vote: return Verdict::waiting;
    default: return Verdict::commit;
  }
}

Verdict verdict_of(const Decision& decision) {
  if (decision.is_a_vote()) return Verdict::waiting;
  return decision.intent == Ending::committed ? Verdict::commit : Verdict::roll_back;
}

bool has_a_known_fate(Verdict verdict) { return verdict == Verdict::commit || verdict == Verdict::roll_back; }

BranchState state_of(Ending ending) {
  if (ending == Ending::unknown) return BranchState::unknown;
  return ending == Ending::committed ? BranchState::committed : BranchState::rolled_back;
}

bool all_are(const TransactionReport& report, BranchState state) {
  return std::ranges::all_of(report.branches,
                             [&](const BranchReport& branch) { return branch.state == state; });
}

bool is_on_a_queue(const protocol::Step& step) {
  return std::ranges::any_of(step.decision->participants, [&](const Participant& each) {
    return each.stage == Stage::queue && protocol::xid_of(*step.decision, each) == step.xid;
  });
}

/// A database that may not be the preparer, such as a replica, had the branch. Its ending is not the
/// preparer's.
bool has_ended_a_copy(const Finding& finding) {
  const protocol::Step& step = finding.step;
  const bool has_ended = finding.state == BranchState::committed || finding.state == BranchState::rolled_back;
  if (!has_ended || step.decision == nullptr || step.participant != nullptr) return false;
  return std::ranges::any_of(step.decision->participants, [&](const Participant& each) {
    return each.stage == Stage::database && protocol::xid_of(*step.decision, each) == step.xid;
  });
}

void sort_oldest_first(std::vector<TransactionReport>& reports) {
  std::stable_sort(reports.begin(), reports.end(),
                   [](const auto& a, const auto& b) { return a.since < b.since; });
}

}  // namespace

std::string detail_of(const Finding& finding) {
  const std::string& obstacle = finding.step.branch.obstacle;
  if (!finding.error.empty()) {
    if (obstacle.find(finding.error) != std::string::npos) return obstacle;
    const bool says_more = finding.error.find(obstacle) == std::string::npos;
    return says_more ? obstacle + "; " + finding.error : finding.error;
  }
  if (!obstacle.empty() && finding.state == BranchState::prepared) return obstacle;
  switch (finding.step.action) {
    case Action::wait_for_caller:
      return "it has voted, and waits for its caller " +
             quote(finding.step.decision->caller.value().application);
    case Action::missing_from_vote: return "it is no longer prepared, so it may have been finished by hand";
    case Action::wait_for_databases: return "it commits after the databases";
    case Action::wait_for_operator:
      return "every database has rolled back. To undo this too, use `troth resolve --rollback --force`. "
             "`troth forget` commits it";
    case Action::wrong_server:
      return is_on_a_queue(finding.step)
                 ? "it is in another queue of this name, and waits for the instance that has that"
                 : "the resource now reaches another server than the one that prepared it";
    case Action::leave_inherited: return "the journal is a copy, and the original may hold a decision";
    case Action::leave_other_history:
      return "the server was restored or replaced, so its decision may have been carried out and forgotten";
    case Action::leave_unknown_run: return "its run is not in this journal";
    case Action::leave_newer_format: return "a later release of Troth prepared it";
    case Action::leave_foreign: return "it is another program's";
    default: return "";
  }
}

BranchReport& ReportBuilder::Entry::branch(const std::string& xid, const std::string& resource) {
  const auto known = std::ranges::find(report.branches, xid, &BranchReport::xid);
  if (known == report.branches.end()) return report.branches.emplace_back(BranchReport{resource, xid});
  // Two resources on one database list the same branches.
  if (xid.ends_with(":" + Xid::branch_for(resource))) known->resource = resource;
  return *known;
}

void ReportBuilder::add_journal(const std::vector<Run>& runs, const std::vector<Decision>& decisions) {
  for (const Run& run : runs) {
    is_a_copy_ |= run.state == RunState::inherited;
    if (run.id == live_.run || run.state != RunState::dead) continue;
    for (const Site& site : run.sites) used_resources_.insert(site.resource);
  }
  for (const Decision& decision : decisions) {
    if (live_.contains(decision.transaction) ||
        protocol::is_left_to_its_run(runs, live_.run, decision.transaction, &decision))
      continue;
    decisions_.emplace(decision.transaction, decision);
    Entry& entry = entries_[to_string(decision.transaction)];
    entry.hidden = decision.hidden;
    entry.report = {to_string(decision.transaction), decision.name, verdict_of(decision),
                    decision.decided_at};
    entry.report.caller = decision.caller;
    entry.report.intent = decision.intent;
    entry.defies_caller = protocol::defies_caller(decision);
    for (const Participant& participant : decision.participants) {
      entry.report.branches.push_back(
          {participant.resource, to_string(protocol::xid_of(decision, participant)),
           state_of(participant.ending),
           participant.ending == Ending::unknown ? "the resource is not configured" : "", participant.server,
           0, participant.receipt});
    }
  }
}

void ReportBuilder::add_instances(const std::vector<Run>& runs) {
  instances_.emplace();
  for (const Run& run : runs) {
    instances_->push_back({run.id, run.process, run.state});
    if (run.state != RunState::lapsed || run.id == live_.run) continue;
    resources_.push_back({"the journal", "run " + to_string(run.id) +
                                             " seems dead, and could not be fenced yet" +
                                             "\nhint: a commit of it may still be under way. Try again"});
  }
}

/// A resource's own pass replaces this.
void ReportBuilder::add_notes(const std::vector<Note>& notes) {
  for (const Note& note : notes) {
    if (std::ranges::count(resources_, note.resource, &ResourceReport::name) > 0) continue;
    resources_.push_back(
        {note.resource, "the journal has unfinished work of it, such as that of transaction " +
                            to_string(note.transaction) + ", and the application does not add it" +
                            (note.obstacle.empty() ? "" : ". Last time, " + note.obstacle) +
                            "\nhint: add it again"});
  }
}

void ReportBuilder::add_pass(const Pass& pass) {
  const protocol::Evidence& evidence = pass.evidence();
  const ResourceReport resource{evidence.resource, pass.error(), evidence.scan.warnings};
  const auto known = std::ranges::find(resources_, resource.name, &ResourceReport::name);
  (known == resources_.end() ? resources_.emplace_back() : *known) = resource;
  used_resources_.erase(resource.name);
  connected_.insert(evidence.scan.connected_runs.begin(), evidence.scan.connected_runs.end());
  faint_.insert(evidence.scan.faint_runs.begin(), evidence.scan.faint_runs.end());

  add_unlisted_participants(pass);
  for (const Finding& finding : pass.findings()) add_finding(evidence, finding);
}

/// A pass has no finding for a branch that was already known to have ended.
void ReportBuilder::add_unlisted_participants(const Pass& pass) {
  std::map<TransactionId, const Decision*> still_recorded;
  for (const Decision& decision : pass.progress()) still_recorded[decision.transaction] = &decision;

  for (const auto& [transaction, decision] : decisions_) {
    const auto recorded = still_recorded.find(transaction);
    const bool forgotten = pass.scanned() && recorded == still_recorded.end();
    if (decision.is_a_vote() && forgotten) entries_[to_string(transaction)].has_vanished = true;
    const Decision& now = recorded == still_recorded.end() ? decision : *recorded->second;
    for (const Participant& participant : now.participants) {
      if (participant.resource != pass.evidence().resource) continue;
      BranchReport& branch = entries_[to_string(transaction)].branch(
          to_string(protocol::xid_of(now, participant)), participant.resource);
      branch.state = state_of(forgotten ? decision.intent : participant.ending);
      branch.detail = branch.state == BranchState::unknown ? "the resource did not answer" : "";
    }
  }
}

void ReportBuilder::add_finding(const protocol::Evidence& evidence, const Finding& finding) {
  const std::string& resource = evidence.resource;
  const protocol::Step& step = finding.step;
  if (step.xid && live_.contains(step.xid->transaction)) return;
  if (step.action == Action::leave_copy) {
    std::ranges::find(resources_, resource, &ResourceReport::name)
        ->warnings.push_back("its server has a copy of another resource's branch, " +
                             printable(step.branch.id) +
                             "\nhint: replication ends it. If this server has taken that resource's place, "
                             "give that resource its url");
    return;
  }
  const std::string id = step.xid ? to_string(step.xid->transaction) : step.branch.id;
  // Foreign ids are unique only within one server.
  Entry& entry = entries_[step.xid ? id : id + '\0' + resource];
  if (entry.report.branches.empty() ||
      (entry.report.verdict == Verdict::roll_back && step.decision == nullptr)) {
    entry.report.id = id;
    entry.report.verdict = verdict_of(step.action);
    if (step.xid && member_named_by(step.xid->transaction)) entry.report.name = "a batch";
  }
  if (step.decision != nullptr && step.decision->caller && step.action != Action::leave_running) {
    // Its caller's word may have come since the journal was first read.
    entry.report.caller = step.decision->caller;
    entry.report.verdict = verdict_of(*step.decision);
    entry.defies_caller = protocol::defies_caller(*step.decision);
  }
  if (step.xid) entry.run = step.xid->transaction.run;
  if (step.branch.since && (!entry.report.since || step.branch.since < entry.report.since)) {
    entry.report.since = step.branch.since;
  }
  entry.acted |= finding.acted;
  BranchReport& branch = entry.branch(step.branch.id, resource);
  if (!has_ended_a_copy(finding)) {
    branch.state = finding.state;
    branch.detail = detail_of(finding);
    // An operator who must decide needs to know.
    if (!has_a_known_fate(entry.report.verdict) && step.branch.ending != Ending::unknown)
      branch.state = state_of(step.branch.ending);
  } else if (branch.state == BranchState::unknown) {
    branch.detail = "it has ended on another server or resource than the one that prepared it";
  }
  const bool is_its_own = step.xid && step.xid->branch == Xid::branch_for(resource);
  if (branch.server.empty() || (is_its_own && step.decision == nullptr)) branch.server = evidence.scan.server;
  branch.blocked_sessions = step.branch.blocked_sessions;
}

Report ReportBuilder::build() {
  Report report{.resources = resources_,
                .connected_runs = {connected_.begin(), connected_.end()},
                .instances = instances_,
                .is_a_copy = is_a_copy_,
                .faint_runs = {faint_.begin(), faint_.end()}};
  for (const std::string& name : used_resources_) {
    report.resources.push_back({name,
                                "",
                                {"a run that did not end cleanly used it, and it is not configured "
                                 "now\nhint: add it, and recover"}});
  }
  for (auto& [key, entry] : entries_) {
    if (entry.has_vanished) continue;
    TransactionReport& transaction = entry.report;
    Verdict& verdict = transaction.verdict;
    const BranchState against =
        verdict == Verdict::commit ? BranchState::rolled_back : BranchState::committed;
    if (entry.defies_caller) verdict = Verdict::heuristic;
    for (BranchReport& branch : transaction.branches) {
      if (branch.state != against || (verdict != Verdict::heuristic && !has_a_known_fate(verdict))) continue;
      verdict = Verdict::heuristic;
      if (branch.server.starts_with(calls::server_prefix))
        branch.detail = "perhaps only in part. `troth status` on that service shows each of its branches";
    }
    const bool not_ours_alone = verdict == Verdict::unknown_run || verdict == Verdict::uncertain;
    if (not_ours_alone && entry.run && entry.run != live_.run && connected_.contains(*entry.run)) {
      verdict = Verdict::running;
    }

    const bool done = (verdict == Verdict::commit && all_are(transaction, BranchState::committed)) ||
                      (verdict == Verdict::roll_back && all_are(transaction, BranchState::rolled_back));
    if (verdict == Verdict::running || verdict == Verdict::foreign) {
      report.others.push_back(std::move(transaction));
    } else if (!done && entry.hidden &&
               std::ranges::count(transaction.branches, BranchState::prepared, &BranchReport::state) == 0) {
      report.forgotten.push_back(std::move(transaction));
    } else if (!done) {
      report.unfinished.push_back(std::move(transaction));
    } else if (entry.acted) {
      report.finished.push_back(std::move(transaction));
    }
  }
  sort_oldest_first(report.finished);
  sort_oldest_first(report.unfinished);
  sort_oldest_first(report.others);
  sort_oldest_first(report.forgotten);
  return report;
}

}  // namespace detail
}  // namespace troth
