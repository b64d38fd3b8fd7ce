#include "coordinator/recovery/recoverer.hpp"

#include "coordinator/recovery/report.hpp"

#include <troth/text.hpp>

#include <algorithm>

namespace troth::detail {
namespace {

constexpr Duration first_backoff{25};
constexpr Duration longest_backoff{1000};
constexpr Duration patience_with_a_pass{30'000};

std::set<TransactionId> running_votes(const protocol::Live& live, const std::vector<Run>& runs,
                                      const std::vector<Decision>& decisions) {
  std::set<TransactionId> votes;
  for (const Decision& each : decisions) {
    const TransactionId& id = each.transaction;
    if (each.is_a_vote() && (live.contains(id) || protocol::is_left_to_its_run(runs, live.run, id, &each)))
      votes.insert(id);
  }
  return votes;
}

}  // namespace

Recoverer::Lane& Recoverer::add(Resource& resource) {
  const std::scoped_lock lock{mutex_, knowledge_.mutex};
  knowledge_.recovery.add_resource(resource.name());
  return lanes_.emplace_back(resource);
}

std::vector<Recoverer::Lane*> Recoverer::lanes() {
  const std::lock_guard lock{mutex_};
  std::vector<Lane*> lanes;
  for (Lane& lane : lanes_) lanes.push_back(&lane);
  return lanes;
}

Task<> Recoverer::watch(Lane& lane, Duration interval) {
  const std::lock_guard lock{mutex_};
  lane.watched = true;
  lane.busy = true;
  return keep_watch(lane, interval);
}

Task<> Recoverer::keep_watch(Lane& lane, Duration interval) {
  Pass::Mode mode = Pass::Mode::act_at_start;
  for (Duration backoff = first_backoff;; mode = Pass::Mode::act) {
    const Event woken;
    {
      const std::lock_guard lock{mutex_};
      lane.woken = woken;
      lane.busy = true;
    }
    bool failed = false;
    {
      Pass pass{lane.resource, journal_, live_, knowledge_, log_, mode};
      co_await take_turn(lane, pass, nullptr);
      if (listener_ != nullptr) co_await tell_listener(pass);
      complain(lane, pass);
      failed = pass.failed();
      if (pass.unblocked_a_queue()) wake(Stage::queue);
    }
    {
      const std::lock_guard lock{mutex_};
      lane.busy = woken.is_set() && !failed;
      settled_.notify_all();
    }

    // During an outage every transaction wakes recovery. That must not turn it into a busy loop.
    const Deadline next = after(failed ? std::min(backoff, interval) : interval);
    backoff = failed ? std::min(backoff * 2, longest_backoff) : first_backoff;
    co_await sleep_for(std::min(first_backoff, interval));
    co_await wait({.event = failed ? nullptr : &woken, .deadline = next});
  }
}

Task<> Recoverer::take_turn(Lane& lane, Pass& pass, Progress* tally) {
  const Semaphore::Permit turn = co_await lane.turn.acquire();
  co_await pass.run(tally);
}

Task<Recoverer::Pause> Recoverer::pause() {
  // A pass over TCC lasts as long as a handler does, and the databases must go on meanwhile.
  std::vector<Lane*> in_order = lanes();
  std::stable_partition(in_order.begin(), in_order.end(),
                        [](const Lane* lane) { return lane->resource.stage() == Stage::queue; });
  Pause turns;
  for (Lane* lane : in_order) {
    turns.push_back(co_await lane->turn.acquire(after(patience_with_a_pass)));
    if (turns.back()) continue;
    throw ResourceError{
        "the recovery of resource " + quote(lane->resource.name()) +
        " is still busy\nhint: try again. If a handler never returns, stop the application first"};
  }
  co_return turns;
}

Task<> Recoverer::tell_listener(const Pass& pass) {
  listener_->on_resource(pass.evidence().resource, pass.scanned());
  try {
    const std::vector<Decision> decisions = co_await journal_.decisions();
    listener_->on_backlog(backlog_tally_.add(pass, decisions));
  } catch (...) {
    // The pass has met the same error, and logs it.
  }
}

/// Logs each trouble once. A branch must be seen twice first, because another program's may be healthy.
void Recoverer::complain(Lane& lane, const Pass& pass) const {
  const std::string subject = "resource " + quote(lane.resource.name());
  std::map<std::string, int> complaints;
  const auto note = [&](const std::string& message, int after_passes) {
    const int count = complaints[message] = std::min(lane.complaints[message], after_passes) + 1;
    if (count == after_passes) log_.warn(message);
  };
  if (!pass.error().empty()) note(subject + " cannot be recovered yet: " + pass.error(), 1);
  for (const std::string& warning : pass.evidence().scan.warnings) note(subject + ": " + warning, 1);
  for (const Finding& finding : pass.findings()) {
    const std::string detail = detail_of(finding);
    if (detail.empty() || finding.step.action == protocol::Action::wait_for_databases) continue;
    note(subject + " keeps " + quote(finding.step.branch.id) + ": " + detail, 2);
  }
  lane.complaints = std::move(complaints);
}

void Recoverer::adopt(const Decision& decision) {
  has_adopted_ = true;
  const std::lock_guard lock{knowledge_.mutex};
  knowledge_.recovery.adopt(decision);
  ++knowledge_.backlog;
}

void Recoverer::adopt_undecided(const TransactionId& transaction) {
  has_adopted_ = true;
  const std::lock_guard lock{knowledge_.mutex};
  knowledge_.recovery.adopt_undecided(transaction);
}

Decision Recoverer::progress_of(const Decision& decision) {
  const std::lock_guard lock{knowledge_.mutex};
  return knowledge_.recovery.progress_of(decision);
}

void Recoverer::on_part_ended(std::function<void(const Decision&)> call) {
  const std::lock_guard lock{knowledge_.mutex};
  knowledge_.on_part_ended = std::move(call);
}

/// A report leaves out what is running, and must not miss a vote whose caller has just died. Each soon ends,
/// or is left to recovery.
Task<> Recoverer::outwait_running_votes(std::set<TransactionId> votes) {
  const Deadline deadline = after(patience_with_a_caller + longest_backoff);
  while (!votes.empty() && Deadline::clock::now() < deadline) {
    co_await sleep_for(first_backoff);
    const protocol::Live live = live_();
    std::vector<Run> runs = co_await journal_.runs();
    take_lapsed_for_dead(runs);
    const std::vector<Decision> decisions = co_await journal_.decisions();
    const std::set<TransactionId> still = running_votes(live, runs, decisions);
    std::erase_if(votes, [&](const TransactionId& id) { return !still.contains(id); });
  }
}

void Recoverer::wake(std::optional<Stage> only) {
  const std::lock_guard lock{mutex_};
  for (Lane& lane : lanes_) {
    if (only && lane.resource.stage() != only) continue;
    lane.woken.set();
    lane.busy = lane.watched;
  }
}

void Recoverer::settle(Deadline deadline) {
  std::unique_lock lock{mutex_};
  settled_.wait_until(lock, deadline, [&] { return std::ranges::none_of(lanes_, &Lane::busy); });
}

Task<Report> Recoverer::inspect() {
  Knowledge scratch{life_signs_};
  {
    const std::lock_guard lock{knowledge_.mutex};
    scratch.recovery = knowledge_.recovery;
  }
  Task<Report> look = sweep(scratch, Pass::Mode::inspect, nullptr, std::nullopt);
  co_return co_await std::move(look);
}

Task<Report> Recoverer::recover(Progress* tally, std::optional<TransactionId> only) {
  return sweep(knowledge_, Pass::Mode::act, tally, std::move(only));
}

Task<Report> Recoverer::sweep(Knowledge& knowledge, Pass::Mode mode, Progress* tally,
                              std::optional<TransactionId> only) {
  auto* const shared = dynamic_cast<SharedJournal*>(&journal_);
  if (shared != nullptr && mode == Pass::Mode::act && !only)
    co_await shared->fence_lapsed_runs(Duration::zero());
  protocol::Live live;
  std::vector<Run> runs;
  std::vector<Decision> decisions;
  for (bool has_waited = false;; has_waited = true) {
    live = live_();
    runs = co_await journal_.runs();
    if (mode == Pass::Mode::inspect) take_lapsed_for_dead(runs);
    decisions = co_await journal_.decisions();
    std::set<TransactionId> votes = running_votes(live, runs, decisions);
    if (has_waited || votes.empty()) break;
    co_await outwait_running_votes(std::move(votes));
  }
  ReportBuilder builder{std::move(live)};
  builder.add_journal(runs, decisions);
  if (shared != nullptr) builder.add_instances(runs);
  const std::optional<TransactionId> of_any;
  const std::vector<Note> notes = co_await journal_.notes(of_any);
  builder.add_notes(notes);

  // All resources at once, so that one that is down delays no other. Then the queues that had to wait.
  for (std::vector<Lane*> round = lanes(); !round.empty();) {
    std::list<Pass> passes;
    std::vector<Task<>> tasks;
    for (Lane* lane : round) {
      Pass& pass = passes.emplace_back(lane->resource, journal_, live_, knowledge, log_, mode);
      pass.confine_to(only);
      tasks.push_back(mode == Pass::Mode::act ? take_turn(*lane, pass, tally) : pass.run());
    }
    co_await all(std::move(tasks));

    for (const Pass& pass : passes) builder.add_pass(pass);
    const auto is_database = [](const Lane* lane) { return lane->resource.stage() == Stage::database; };
    if (std::erase_if(round, is_database) == 0 || mode == Pass::Mode::inspect) break;
  }
  co_return builder.build();
}

}  // namespace troth::detail
