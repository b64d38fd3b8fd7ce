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
  if (process_->in_pass[server] || journal_.failed) return;
  process_->in_pass[server] = true;
  say("recovery looks at ", server_names[server]);
  const auto pass = std::make_shared<Pass>(
      Pass{server, {server_names[server], process_->live, process_->recovery.begin_pass()}});
  for (const auto& entry : journal_.runs) pass->evidence.runs.push_back(entry.second);
  later([this, pass] { scan(pass); });
}

void World::scan(const std::shared_ptr<Pass>& pass) {
  const std::size_t server = pass->server;
  process_->in_pass[server] = is_up_[server];
  if (!is_up_[server]) return;

  Scan& scan = pass->evidence.scan;
  scan.server = server_names[server];
  const auto is_of_a_dead_run = [&](const Event& event) {
    return event.server == server && event.sender != process_->live.run;
  };
  if (!fault(2)) std::erase_if(events_, is_of_a_dead_run);
  for (const Event& event : events_) {
    if (is_of_a_dead_run(event)) scan.lingering_runs.push_back(event.sender);
  }
  for (const std::uint64_t sequence : prepared_[server])
    scan.prepared.push_back({to_string(Xid{truths_[sequence].id, scan.server})});
  later([this, pass] { plan(pass); });
}

void World::plan(const std::shared_ptr<Pass>& pass) {
  if (journal_.failed) {
    process_->in_pass[pass->server] = false;
    return;
  }
  for (const auto& entry : journal_.decisions) pass->evidence.decisions.push_back(entry.second);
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
  for (const Decision& decision : sequel.heuristics) record(decision, [](Reply /*reply*/) {});
  for (const RunId run : sequel.spent_runs) {
    if (!journal_.failed) journal_.runs.erase(run);
  }
  process_->in_pass[pass.server] = false;
}

}  // namespace simulation
