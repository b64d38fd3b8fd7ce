// Carries out the steps of protocol::Recovery, as the runtime's Pass does. Anything can happen between two.

#include "tests/simulation/world.hpp"

#include <algorithm>

namespace simulation {

using protocol::Action;

struct World::Pass {
  std::size_t server;
  protocol::Evidence evidence{};
  std::vector<protocol::Step> steps{};
  std::vector<Reply> replies{};
  std::size_t awaited = 1;
};

void World::begin_pass(std::size_t server) {
  if (process_->in_pass[server] || !reaches_journal()) return;
  process_->in_pass[server] = true;
  say("instance ", std::to_string(process_->instance), " looks at ", server_names[server]);
  const auto pass = std::make_shared<Pass>(
      Pass{server, {server_names[server], process_->live, process_->recovery.begin_pass()}});
  pass->evidence.is_shared = is_shared_;
  for (const std::uint64_t sequence : process_->live.running) {
    if (truths_[sequence].id.run != process_->live.run)
      pass->evidence.live.earlier_runs.insert(truths_[sequence].id.run);
  }
  for (const auto& entry : journal_.runs) pass->evidence.runs.push_back(entry.second);
  later([this, pass] { read_decisions(pass); });
}

void World::read_decisions(const std::shared_ptr<Pass>& pass) {
  if (reaches_journal())
    std::erase_if(process_->doubts, [&](const TransactionId& id) { return settle(id).has_value(); });
  process_->in_pass[pass->server] = reaches_journal() && process_->doubts.empty();
  if (!process_->in_pass[pass->server]) return;
  for (const auto& entry : journal_.decisions) pass->evidence.decisions.push_back(entry.second);
  later([this, pass] { scan(pass); });
}

void World::scan(const std::shared_ptr<Pass>& pass) {
  const std::size_t server = pass->server;
  process_->in_pass[server] = is_up_[server] && !process_->is_cut_off[server];
  if (!process_->in_pass[server]) return;

  Scan& scan = pass->evidence.scan;
  scan.server = identity_of(server, process_->instance);
  scan.history = "1";
  // A branch that is still at work has a session. To end that rolls it back, and fails its requests.
  const std::vector<RunId> dead = protocol::dead_runs(pass->evidence);
  const bool sessions_linger = fault(2);
  for (Truth& truth : truths_) {
    if (server == queue_server || truth.branches[server].state != State::working ||
        std::ranges::count(dead, truth.id.run) == 0)
      continue;
    sessions_linger ? scan.lingering_runs.push_back(truth.id.run)
                    : set_state(truth, server, State::rolled_back);
  }
  for (const std::uint64_t sequence : prepared_[server]) {
    const Truth& truth = truths_[sequence];
    if (identity_of(server, truth.instance) == scan.server)
      scan.prepared.push_back({to_string(Xid{truth.id, server_names[server]})});
  }
  later([this, pass] { plan(pass); });
}

void World::plan(const std::shared_ptr<Pass>& pass) {
  pass->steps = process_->recovery.plan(pass->evidence);
  pass->replies.assign(pass->steps.size(), Reply::unknown);

  for (std::size_t i = 0; i < pass->steps.size(); ++i) {
    const protocol::Step& step = pass->steps[i];
    if (step.action != Action::commit && step.action != Action::roll_back && step.action != Action::inquire)
      continue;
    Truth& truth = truths_[step.xid.value().transaction.sequence];
    const Ending intent = step.action == Action::inquire  ? step.decision->intent
                          : step.action == Action::commit ? Ending::committed
                                                          : Ending::rolled_back;
    const auto serve = [this, &truth, server = pass->server, intent,
                        only_asks = step.action == Action::inquire] {
      if (only_asks && truth.branches[server].state == State::prepared)
        violation(truth, "was taken for finished, and is prepared");
      return finish_branch(truth, server, intent);
    };
    ++pass->awaited;
    ask(pass->server, serve, [this, pass, i](Reply reply) {
      pass->replies[i] = reply;
      end_pass(*pass);
    });
  }
  end_pass(*pass);
}

void World::end_pass(Pass& pass) {
  if (--pass.awaited > 0) return;
  std::set<RunId> remaining;
  for (std::size_t i = 0; i < pass.steps.size(); ++i) {
    const protocol::Step& step = pass.steps[i];
    if (pass.replies[i] == Reply::unknown) remaining.insert(step.xid.value().transaction.run);
    if (pass.replies[i] == Reply::unknown || step.participant == nullptr) continue;
    const bool committed = (step.decision->intent == Ending::committed) == (pass.replies[i] == Reply::done);
    process_->recovery.confirm(*step.decision, *step.participant,
                               committed ? Ending::committed : Ending::rolled_back);
  }
  const protocol::Sequel sequel = process_->recovery.end_pass(pass.evidence, remaining);
  for (const TransactionId& transaction : sequel.finished) forget(transaction);
  for (const Decision& decision : sequel.amended) record(decision, [](Reply /*reply*/) {});
  for (const RunId run : sequel.spent_runs) {
    if (reaches_journal()) journal_.runs.erase(run);
  }
  process_->in_pass[pass.server] = false;
}

}  // namespace simulation
