// Carries out the commands of protocol::Commit, as the runtime's Committer does.

#include "tests/simulation/world.hpp"

namespace simulation {

void World::begin_transaction() {
  protocol::Live& live = process_->live;
  Truth& truth = truths_.emplace_back(Truth{{live.run, truths_.size(), "sim"}, process_->instance});
  live.next = truths_.size();
  live.running.insert(truth.id.sequence);
  std::vector<std::size_t> servers;
  std::vector<Stage> stages;
  for (std::size_t server = 0; server < server_count; ++server) {
    if (chance(5) && (server + 1 < server_count || !servers.empty())) continue;
    truth.branches[server] = {State::working, !chance(6)};
    say(truth, truth.branches[server].wrote ? " writes on " : " reads on ", server_names[server]);
    servers.push_back(server);
    stages.push_back(server == queue_server ? Stage::queue : Stage::database);
  }
  const auto transaction =
      std::make_shared<Transaction>(Transaction{truth, std::move(servers), protocol::Commit{stages}});
  issue(transaction, transaction->commit.start());
}

void World::issue(const std::shared_ptr<Transaction>& transaction, const std::vector<Command>& commands) {
  transaction->awaited += commands.size();
  for (const Command& command : commands) carry_out(transaction, command);
  if (transaction->awaited > 0) return;

  static constexpr std::array outcomes{"committed", "rolled back", "in doubt", "heuristic"};
  Truth& truth = transaction->truth;
  truth.told = transaction->commit.outcome();
  say("the caller of ", truth,
      " is told: ", outcomes.at(static_cast<std::size_t>(transaction->commit.outcome())));
  process_->live.running.erase(truth.id.sequence);
  if (transaction->hands_over && chance(2)) begin_pass(random_() % server_count);
}

Decision World::decision_of(const Transaction& transaction, bool commits) {
  Decision decision{.transaction = transaction.truth.id,
                    .intent = commits ? Ending::committed : Ending::rolled_back};
  decision.participants.reserve(server_count);
  for (std::size_t i = 0; i < transaction.servers.size(); ++i) {
    const std::size_t server = transaction.servers[i];
    const bool has_carried = commits && transaction.carrier == i;
    if (!transaction.prepared[i] && !has_carried) continue;
    decision.participants.push_back({server_names[server], identity_of(server, transaction.truth.instance),
                                     "", server == queue_server ? Stage::queue : Stage::database,
                                     has_carried ? Ending::committed : transaction.commit.ending(i)});
  }
  return decision;
}

void World::carry_out(const std::shared_ptr<Transaction>& transaction, Command command) {
  const auto answer = [this, transaction, command](Reply reply) {
    if (reply == Reply::refused || reply == Reply::unknown) {
      say(transaction->truth, " gets ", reply == Reply::refused ? "a refusal of " : "no answer to ",
          name_of(command.verb));
    }
    if (command.verb == Verb::prepare) transaction->prepared[command.branch] = reply == Reply::done;
    if (command.verb == Verb::record_decision || command.verb == Verb::commit_with_decision)
      transaction->decided = reply == Reply::done;
    --transaction->awaited;
    issue(transaction, transaction->commit.handle(command, reply));
  };
  const auto answer_soon = [&](Reply reply) { later([answer, reply] { answer(reply); }); };
  Truth& truth = transaction->truth;
  const std::size_t server = transaction->servers[command.branch];

  // A timeout can win the race for the commit point.
  if ((command.verb == Verb::record_decision || command.verb == Verb::commit_with_decision ||
       command.verb == Verb::commit_one_phase) &&
      fault(40))
    return answer_soon(Reply::refused);
  switch (command.verb) {
    case Verb::end_work:
      if (fault(60)) return answer_soon(Reply::unknown);
      return answer_soon(!truth.branches[server].wrote ? Reply::only_read
                         : chance(8)                   ? Reply::done
                         : is_shared_ && server == 0   ? Reply::wrote_and_can_carry_the_decision
                                                       : Reply::wrote_and_can_commit_alone);
    case Verb::admit: {
      // A fenced run goes on for as long as it believes in its lease.
      const auto run = journal_.runs.find(truth.id.run);
      const bool has_lease =
          !is_shared_ || !is_fenced(truth.id.run) || (run != journal_.runs.end() && run->second.may_prepare);
      return answer_soon(journal_.failed || !has_lease ? Reply::unknown : Reply::done);
    }
    case Verb::flush: return answer_soon(fault(60) ? Reply::unknown : Reply::done);
    case Verb::commit_with_decision:
      transaction->carrier = command.branch;
      return record_shared(decision_of(*transaction, true), true, answer);
    case Verb::record_decision:
      return is_shared_ ? record_shared(decision_of(*transaction, true), false, answer)
                        : record(decision_of(*transaction, true), answer);
    case Verb::record_heuristic: {
      Decision decision = decision_of(*transaction, transaction->decided);
      decision.stalled = true;
      return record(decision, answer);
    }
    case Verb::forget: forget(truth.id); return answer_soon(Reply::done);
    case Verb::hand_over:
      transaction->hands_over = true;
      transaction->decided ? process_->recovery.adopt(decision_of(*transaction, true))
                           : process_->recovery.adopt_undecided(truth.id);
      return answer_soon(Reply::done);
    default:
      return ask(
          server, [this, &truth, server, command] { return serve(truth, server, command.verb); }, answer);
  }
}

Reply World::serve(Truth& truth, std::size_t server, Verb verb) {
  if (verb == Verb::commit_prepared) return finish_branch(truth, server, Ending::committed);
  if (verb == Verb::rollback_prepared) return finish_branch(truth, server, Ending::rolled_back);
  if (truth.branches[server].state != State::working)
    return verb == Verb::rollback ? Reply::done : Reply::refused;

  const bool undoes = verb == Verb::rollback || fault(40);
  say(server_names[server], undoes && verb != Verb::rollback ? " refuses " : " does ", name_of(verb), " for ",
      truth);
  set_state(truth, server,
            undoes                  ? State::rolled_back
            : verb == Verb::prepare ? State::prepared
                                    : State::committed);
  return undoes && verb != Verb::rollback ? Reply::refused : Reply::done;
}

}  // namespace simulation
