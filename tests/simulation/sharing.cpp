// What only several instances meet: pauses, partitions, fences, and a journal that is a round trip away.

#include "tests/simulation/world.hpp"

#include <algorithm>

namespace simulation {

bool World::is_fenced(RunId run) const {
  const auto found = journal_.runs.find(run);
  return found == journal_.runs.end() || found->second.state == RunState::dead;
}

bool World::reaches_journal() const {
  return is_shared_ ? is_up_[0] && !process_->is_cut_off[0] : !journal_.failed;
}

void World::disturb() {
  const std::string instance = "instance " + std::to_string(process_->instance);
  if (process_->is_paused ? chance(60) : fault(60)) {
    process_->is_paused = !process_->is_paused;
    say(instance, process_->is_paused ? " is frozen" : " goes on");
  }
  const std::size_t server = random_() % queue_server;
  if (process_->is_cut_off[server] ? chance(10) : fault(100)) {
    process_->is_cut_off[server] = !process_->is_cut_off[server];
    say(instance, process_->is_cut_off[server] ? " is cut off from " : " reaches ", server_names[server]);
  }
  // Any run may be taken for dead, at any moment.
  if (is_up_[0] && (process_->is_paused ? chance(10) : fault(100))) fence(process_->live.run);
  if (!process_->is_paused && reaches_journal() && chance(20)) keep_watch();
}

void World::fence(RunId run) {
  const bool has_a_commit_in_flight = std::ranges::count(journal_.committing, run, &TransactionId::run) > 0;
  if (is_fenced(run) || has_a_commit_in_flight) return;
  say("run ", to_string(run), " is fenced");
  journal_.runs[run].state = RunState::dead;
  journal_.runs[run].may_prepare = true;
}

void World::keep_watch() {
  for (auto& [id, run] : journal_.runs) {
    if (!faulty_ || chance(3)) run.may_prepare = false;
    const auto runs_it = [wanted = id](const Process& process) { return process.live.run == wanted; };
    if (std::ranges::none_of(processes_, runs_it)) fence(id);
  }
  if (is_fenced(process_->live.run)) begin_run();
}

void World::record_shared(const Decision& decision, bool is_carried, const Answer& answer) {
  const TransactionId& id = decision.transaction;
  Truth& truth = truths_[id.sequence];
  const auto commit = [this, &truth, decision, is_carried](const Answer& done) {
    const bool survived =
        journal_.committing.erase(truth.id) > 0 && (!is_carried || truth.branches[0].state == State::working);
    if (!survived) return done(Reply::unknown);
    say("the journal commits the decision of ", truth);
    truth.decided = true;
    journal_.decisions[truth.id] = decision;
    if (is_carried) set_state(truth, 0, State::committed);
    done(Reply::done);
  };
  const auto insert = [this, &truth, commit](const Answer& done) {
    if (is_fenced(truth.id.run) || journal_.barred.contains(truth.id)) return done(Reply::refused);
    journal_.committing.insert(truth.id);
    events_.push_back({[commit, done] { commit(done); }, process_->instance, 0, chance(4)});
  };
  send(0, insert, [this, id, answer](Reply reply) {
    const std::optional<Reply> settled = reply != Reply::unknown ? reply
                                         : reaches_journal()     ? settle(id)
                                                                 : std::nullopt;
    if (!settled) process_->doubts.insert(id);
    answer(settled.value_or(Reply::unknown));
  });
}

/// Nothing while the write is in flight.
std::optional<Reply> World::settle(const TransactionId& id) {
  if (journal_.committing.contains(id)) return std::nullopt;
  if (const auto found = journal_.decisions.find(id); found != journal_.decisions.end()) {
    return found->second.intent == Ending::committed ? Reply::done : Reply::refused;
  }
  if (is_fenced(id.run)) return Reply::unknown;
  journal_.barred.insert(id);
  return Reply::refused;
}

}  // namespace simulation
