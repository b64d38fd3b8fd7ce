#include "coordinator/recovery/pass.hpp"

#include "base/clock.hpp"
#include "base/failure_point.hpp"
#include "coordinator/protocol/vote.hpp"

#include <troth/text.hpp>

#include <algorithm>

namespace troth::detail {
namespace {

using protocol::Action;

constexpr std::size_t steps_at_once = 8;
constexpr std::size_t watches_at_once = 64;
constexpr Duration slow_failure{1000};

bool has_ended(const Finding& finding) {
  return finding.state == BranchState::committed || finding.state == BranchState::rolled_back;
}

Ending ending_of(const Finding& finding) {
  return finding.state == BranchState::committed ? Ending::committed : Ending::rolled_back;
}

/// Runs `step` for each item, with only so many under way. A step that throws ends its own line of work.
template <class Item, class Step>
Task<> for_each(std::vector<Item>& items, std::size_t at_once, const Step& step) {
  std::size_t next = 0;
  const auto work = [&]() -> Task<> {
    while (next < items.size()) co_await step(items[next++]);
  };
  std::vector<Task<>> workers;
  while (workers.size() < std::min(at_once, items.size())) workers.push_back(work());
  co_await all(std::move(workers));
}

/// For a store that one process at a time can have open. This one has it, so another that uses it has a
/// clone.
void warn_of_clones(protocol::Evidence& evidence) {
  for (const Run& run : evidence.runs) {
    if (run.state != RunState::alive || run.id == evidence.live.run ||
        evidence.live.earlier_runs.contains(run.id) ||
        std::ranges::count(run.sites, evidence.scan.server, &Site::server) == 0)
      continue;
    evidence.scan.warnings.push_back(
        "run " + to_string(run.id) + " on " + printable(run.process) + " uses " + evidence.scan.server +
        " too. Unless it has just died, one has a clone of the other's disk, and both " +
        "deliver the messages that were on it\nhint: give each instance an empty folder of its own");
  }
}

}  // namespace

std::string heuristic_message(Ending intent, const std::string& resource) {
  const bool commit = intent == Ending::committed;
  return std::string{" was to "} + (commit ? "commit" : "roll back") + ", but its branch on resource " +
         quote(resource) + " was " + (commit ? "rolled back" : "committed") +
         " from outside\nhint: `troth status` shows what each branch did. Repair the data, and then use "
         "`troth forget`";
}

void take_lapsed_for_dead(std::vector<Run>& runs) {
  for (Run& run : runs) {
    if (run.state == RunState::lapsed) run.state = RunState::dead;
  }
}

Task<> Pass::run(Progress* tally) {
  try {
    co_await gather();
    if (tally != nullptr) tally->total += findings_.size();
    const auto step = [&](Finding& finding) { return try_step(finding, tally); };
    co_await for_each(findings_, steps_at_once, step);
    co_await confirm_endings();
    if (acts()) co_await update_journal();
    if (!evidence_.scan.lingering_runs.empty()) {
      error_ = "run " + to_string(evidence_.scan.lingering_runs.front()) +
               " is dead, but still has a session that may prepare a branch\nhint: " +
               (acts_on_runs() ? "end it on the server, or wait for it to end" : "`troth recover` ends it");
    }
  } catch (...) {
    error_ = describe(std::current_exception());
  }
}

bool Pass::failed() const {
  return !error_.empty() ||
         std::ranges::any_of(findings_, [](const Finding& each) { return !each.error.empty(); });
}

Task<> Pass::gather() {
  evidence_.resource = resource_.name();
  evidence_.is_shared = dynamic_cast<SharedJournal*>(&journal_) != nullptr;
  evidence_.live = live_();
  {
    const std::lock_guard lock{knowledge_.mutex};
    evidence_.began_at = knowledge_.recovery.begin_pass();
  }
  evidence_.runs = co_await journal_.runs();
  if (!acts()) take_lapsed_for_dead(evidence_.runs);
  // Each is watched for a while, and a crash loop leaves many.
  const auto watch = [&](Run& run) { return disown_if_alive(run); };
  if (acts_on_runs()) co_await for_each(evidence_.runs, watches_at_once, watch);
  evidence_.decisions = co_await journal_.decisions();
  const ScanRequest request = scan_request();
  const auto* store = dynamic_cast<const CopyableStore*>(&resource_);
  if (store != nullptr) evidence_.ancestry = store->ancestry();
  evidence_.scan = co_await resource_.scan(request);
  if (store != nullptr) warn_of_clones(evidence_);
  for (const RunId run : living_runs_) {
    evidence_.scan.warnings.push_back(
        "run " + to_string(run) +
        " is alive elsewhere, and does not reach this journal, which may be a copy. Its undecided branches "
        "are left alone\nhint: point every url at the same set of servers, or stop that process");
  }
  scanned_ = true;
  failure_point("after", "scan");

  const std::lock_guard lock{knowledge_.mutex};
  knowledge_.backlog =
      static_cast<std::size_t>(std::ranges::count_if(evidence_.decisions, [&](const Decision& decision) {
        return !decision.hidden && decision.intent == Ending::committed &&
               !protocol::is_only_a_reminder(decision) && protocol::is_recovered_here(evidence_, decision);
      }));
  for (const Decision& decision : evidence_.decisions)
    progress_.push_back(knowledge_.recovery.progress_of(decision));
  for (protocol::Step& step : knowledge_.recovery.plan(evidence_)) {
    const bool absent = step.action == Action::inquire || step.action == Action::wrong_server ||
                        step.action == Action::missing_from_vote;
    findings_.push_back({std::move(step), absent ? BranchState::unknown : BranchState::prepared});
  }
}

ScanRequest Pass::scan_request() const {
  ScanRequest request{protocol::dead_runs(evidence_), acts_on_runs()};
  const auto is_listed = [&](RunId run) { return std::ranges::count(request.dead_runs, run) > 0; };
  // A journal that has failed over does not take them for dead. Their idle sessions would pass for life.
  for (const RunId run : evidence_.live.former_runs) {
    if (run != evidence_.live.run && !evidence_.live.earlier_runs.contains(run) && !is_listed(run))
      request.dead_runs.push_back(run);
  }
  for (const Run& run : evidence_.runs) {
    if (run.state != RunState::dead && !is_listed(run.id)) request.other_runs.push_back(run.id);
  }
  request.was_used = protocol::was_used(evidence_.resource, evidence_.runs, evidence_.decisions);
  return request;
}

/// A folder's lock shows that its other runs are dead, and so does a fence, unless the whole disk was cloned.
Task<> Pass::disown_if_alive(Run& run) {
  if (run.id == evidence_.live.run || run.state != RunState::dead) co_return;
  if (evidence_.is_shared && !run.may_be_elsewhere) co_return;
  const bool is_alive = co_await knowledge_.life_signs.show_life(run, resource_, mode_ == Mode::act_at_start);
  if (!is_alive) co_return;
  // A run that is only slow to reach a journal that has restarted will learn of its fence, and end.
  if (evidence_.is_shared) {
    living_runs_.push_back(run.id);
  } else {
    co_await journal_.disown(run);
    log_.error(alive_elsewhere(run.id) +
               ". Its undecided branches are left alone"
               "\nhint: give each process a journal of its own, in a new folder");
  }
  run.state = RunState::inherited;
}

Task<> Pass::try_step(Finding& finding, Progress* tally) {
  if (tally != nullptr) ++tally->done;
  const Action action = finding.step.action;
  const bool finishes = action == Action::commit || action == Action::roll_back;
  if (action != Action::inquire && !(finishes && acts_on(finding.step.xid->transaction))) co_return;
  finding.error = stalled_;
  if (!stalled_.empty()) co_return;

  const Deadline slow = after(slow_failure);
  try {
    co_await take(finding);
  } catch (...) {
    finding.error = describe(std::current_exception());
    if (Deadline::clock::now() > slow) stalled_ = finding.error;
  }
}

Task<> Pass::take(Finding& finding) {
  const protocol::Step& step = finding.step;
  const Xid& xid = step.xid.value();
  Ending ending = Ending::unknown;
  // Crash here, or at any point of a pass: the journal is as it was, and the next pass plans the same.
  failure_point("before", "recovery_step");
  if (step.action == Action::commit) ending = co_await resource_.commit(xid);
  if (step.action == Action::roll_back) ending = co_await resource_.rollback(xid);
  failure_point("after", "recovery_step");
  finding.acted = ending != Ending::unknown;

  if (ending == Ending::unknown && step.participant != nullptr && !step.participant->server.empty()) {
    inquired_ = true;
    ending = co_await resource_.inquire(*step.participant);
  }
  if (ending == Ending::unknown) ending = protocol::intent_of(step);
  finding.state = ending == Ending::committed ? BranchState::committed : BranchState::rolled_back;
  if (finding.acted) {
    log_.info("transaction " + to_string(xid.transaction) + ": recovery " +
              (ending == Ending::committed ? "committed" : "rolled back") + " its branch on resource " +
              quote(resource_.name()));
  }
}

Task<> Pass::confirm_endings() {
  if (inquired_ && acts()) co_await resource_.make_durable();

  for (const Finding& finding : findings_) {
    const protocol::Step& step = finding.step;
    if (step.participant == nullptr || !has_ended(finding)) continue;
    const Ending ending = ending_of(finding);
    if (ending != step.decision->intent && acts()) {
      log_.error("transaction " + to_string(step.decision->transaction) +
                 heuristic_message(step.decision->intent, resource_.name()));
    }
    const std::lock_guard lock{knowledge_.mutex};
    unblocked_a_queue_ |= knowledge_.recovery.confirm(*step.decision, *step.participant, ending);
  }
}

Task<> Pass::update_journal() {
  std::set<RunId> remaining;
  for (const Finding& finding : findings_) {
    // One that has ended the other way is still listed, if this pass fails to record that.
    if (finding.step.xid && (!has_ended(finding) || ending_of(finding) != protocol::intent_of(finding.step)))
      remaining.insert(finding.step.xid->transaction.run);
  }
  // A failover brings back a branch whose rollback the standby lacks. Its run must then still be known.
  const std::vector<RunId> dead = protocol::dead_runs(evidence_);
  if (std::ranges::any_of(dead, [&](RunId run) { return !remaining.contains(run); })) {
    try {
      co_await resource_.make_durable();
    } catch (const std::exception&) {
      remaining.insert(dead.begin(), dead.end());
    }
  }
  std::unique_lock lock{knowledge_.mutex};
  const protocol::Sequel sequel = knowledge_.recovery.end_pass(evidence_, remaining);
  knowledge_.backlog -= std::min<std::size_t>(knowledge_.backlog, sequel.finished.size());
  tell_of_ended_parts();
  lock.unlock();

  for (const TransactionId& transaction : sequel.finished) {
    if (!acts_on(transaction)) continue;
    failure_point("before", "recovery_forget");
    journal_.forget(transaction);
  }
  if (mode_ == Mode::act && acts_on_runs()) {
    for (const RunId run : sequel.spent_runs) journal_.forget(run);
  }
  for (const Decision& decision : sequel.amended) {
    if (acts_on(decision.transaction)) co_await amend(decision);
  }
  for (const Finding& finding : findings_) co_await keep_if_heuristic(finding);
}

/// Needs the mutex.
void Pass::tell_of_ended_parts() const {
  if (!knowledge_.on_part_ended) return;
  for (const Decision& recorded : evidence_.decisions) {
    if (!recorded.caller) continue;
    const Decision now = knowledge_.recovery.progress_of(recorded);
    if (protocol::has_ended(now) || now.hidden) knowledge_.on_part_ended(now);
  }
}

Task<> Pass::amend(const Decision& decision) {
  if (!decision.caller) co_return co_await journal_.amend(decision);
  // The caller's word may have come since the pass read this.
  const auto read = std::ranges::find(evidence_.decisions, decision.transaction, &Decision::transaction);
  co_await journal_.replace(*read, decision);
}

/// A store that ended a branch by itself remembers that until the journal does.
Task<> Pass::keep_if_heuristic(const Finding& finding) {
  const protocol::Step& step = finding.step;
  const Ending intent = protocol::intent_of(step);
  if (!finding.acted || ending_of(finding) == intent) co_return;
  if (step.participant == nullptr) {
    // Another resource's pass may be adding its own branch to the same record.
    const Semaphore::Permit turn = co_await knowledge_.amending.acquire();
    const std::vector<Decision> decisions = co_await journal_.decisions();
    const auto known = std::ranges::find(decisions, step.xid->transaction, &Decision::transaction);
    Decision record =
        known != decisions.end() ? *known : Decision{step.xid->transaction, "", timestamp(), {}, intent};
    if (std::ranges::count(record.participants, resource_.name(), &Participant::resource) > 0) co_return;
    log_.error("transaction " + to_string(step.xid->transaction) +
               heuristic_message(intent, resource_.name()));
    record.participants.push_back(
        {resource_.name(), evidence_.scan.server, "", resource_.stage(), ending_of(finding)});
    record.stalled = true;
    if (record.caller) {
      const std::optional<Decision> in_force = co_await journal_.replace(*known, record);
      if (in_force != record) co_return;
    } else {
      co_await journal_.amend(record);
    }
  }
  co_await resource_.acknowledge(*step.xid);
}

}  // namespace troth::detail
