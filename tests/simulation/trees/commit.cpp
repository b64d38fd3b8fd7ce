// Carries out the commands of protocol::Commit in both roles, as Committer and ServiceBranch do.

#include "tests/simulation/trees/forest.hpp"

namespace simulation {

void Forest::start_commit(Local& local) {
  local.branches = {database};
  for (const auto& entry : local.tallies) local.branches.push_back(entry.first);
  const std::vector<Stage> stages(local.branches.size(), Stage::database);
  local.commit.emplace(stages, local.caller ? protocol::Role::listener : protocol::Role::coordinator);
  issue(local, local.commit->start());
}

void Forest::issue(Local& local, const std::vector<Command>& commands) {
  local.awaited += commands.size();
  for (const Command& command : commands) {
    const auto answer = [this, &local, command](Reply reply) {
      later(local.process, [this, &local, command, reply] {
        const bool has_failed = reply == Reply::refused || reply == Reply::unknown;
        say(local, has_failed ? "fails to " : "does ", protocol::name_of(command.verb));
        --local.awaited;
        issue(local, local.commit.value().handle(command, reply));
      });
    };
    const std::size_t resource = local.branches[command.branch];
    if (command.verb >= Verb::admit) {
      later(local.process, [this, &local, command, answer] { tell_journal(local, command.verb, answer); });
    } else if (command.verb == Verb::end_work && local.is_aborted) {
      answer(Reply::unknown);
    } else if (resource == database) {
      tell_database(local, command.verb, answer);
    } else {
      tell_service(local, resource, command.verb, answer);
    }
  }
  if (local.awaited == 0) end(local);
}

void Forest::end(Local& local) {
  Process& process = local.process;
  local.is_over = true;
  process.live.running.erase(local.id.sequence);
  if (local.caller) {
    process.parts.erase(to_string(*local.caller));
    process.roster.end(*local.caller);
  } else {
    local.tree.told = local.commit.value().outcome();
  }
  if (local.on_vote) std::exchange(local.on_vote, nullptr)(false);
  if (local.on_end) std::exchange(local.on_end, nullptr)();
  if (local.hands_over) begin_pass(process, random_() % application_count);
}

Decision Forest::decision_of(const Local& local, Ending intent) {
  Decision decision{.transaction = local.id, .intent = intent};
  for (std::size_t i = 0; i < local.branches.size(); ++i) {
    const std::size_t resource = local.branches[i];
    if (!local.receipts.contains(resource)) continue;
    decision.participants.push_back({name_of(resource), identity_of(*local.process.application, resource), "",
                                     Stage::database, local.commit.value().ending(i)});
  }
  if (local.caller && (local.vote || intent == Ending::unknown))
    decision.caller = {to_string(*local.caller), "", "", local.word};
  return decision;
}

void Forest::tell_journal(Local& local, Verb verb, const std::function<void(Reply)>& answer) {
  Process& process = local.process;
  Application& application = *process.application;
  const bool is_commit_point =
      verb == Verb::record_vote || verb == Verb::await_caller || verb == Verb::record_decision;
  if (is_commit_point && !local.is_past_commit_point && local.is_aborted) return answer(Reply::refused);
  local.is_past_commit_point |= is_commit_point;
  switch (verb) {
    case Verb::record_vote:
      // The write takes a while, and a caller's recovery may look meanwhile.
      return later(process, [this, &local, &application, answer] {
        const Decision vote = decision_of(local, Ending::unknown);
        const Reply reply = write(application, vote, nullptr);
        if (reply == Reply::done) local.vote = vote;
        answer(reply);
      });
    case Verb::await_caller:
      local.on_word = answer;
      if (local.on_vote) std::exchange(local.on_vote, nullptr)(true);
      return later(
          process,
          [&local] {
            if (local.on_word) std::exchange(local.on_word, nullptr)(Reply::unknown);
          },
          true);
    case Verb::record_decision:
    case Verb::record_rollback: {
      const Ending intent = verb == Verb::record_decision ? Ending::committed : Ending::rolled_back;
      const Reply reply = write(application, decision_of(local, intent), local.vote ? &*local.vote : nullptr);
      local.decided = reply == Reply::done && intent == Ending::committed;
      return answer(reply);
    }
    case Verb::record_heuristic: {
      Decision decision = decision_of(local, local.decided ? Ending::committed : Ending::rolled_back);
      decision.stalled = true;
      const Reply reply = write(application, decision, nullptr);
      for (std::size_t i = 1; i < local.branches.size() && reply == Reply::done; ++i) {
        const Ending ending = local.commit.value().ending(i);
        if (ending != Ending::unknown && ending != decision.intent)
          acknowledge(process, local.branches[i], xid_of(local, local.branches[i]));
      }
      return answer(reply);
    }
    case Verb::forget: forget(application, local.id); break;
    case Verb::hand_over:
      local.hands_over = true;
      if (local.decided) process.recovery.adopt(decision_of(local, Ending::committed));
      if (!local.decided && !local.vote) process.recovery.adopt_undecided(local.id);
      break;
    default: break;
  }
  answer(Reply::done);
}

void Forest::tell_database(Local& local, Verb verb, const std::function<void(Reply)>& answer) {
  if (verb == Verb::end_work)
    return answer(local.writes.empty() ? Reply::only_read : Reply::wrote_and_can_commit_alone);
  later(local.process, [this, &local, verb, answer] {
    const bool finishes = verb == Verb::commit_prepared || verb == Verb::rollback_prepared;
    const bool commits =
        verb == Verb::commit_prepared || verb == Verb::commit_one_phase || verb == Verb::release;
    const State wanted = commits ? State::committed : State::rolled_back;
    if (finishes && fault(40)) return answer(Reply::unknown);
    if (verb == Verb::prepare && local.state == State::working && !fault(60)) {
      local.state = State::prepared;
      local.process.application->prepared.insert(local.id.sequence);
      if (fault(60)) return answer(Reply::unknown);
      local.receipts[database];
      return answer(Reply::done);
    }
    local.tree.decided |= verb == Verb::commit_one_phase && !local.caller;
    if (local.state == (finishes ? State::prepared : State::working)) end_branch(local, wanted);
    answer(verb == Verb::prepare               ? Reply::refused
           : finishes && local.state != wanted ? Reply::ended_the_other_way
                                               : Reply::done);
  });
}

void Forest::tell_service(Local& local, std::size_t callee, Verb verb,
                          const std::function<void(Reply)>& answer) {
  const service::Tally& tally = local.tallies[callee];
  if (verb == Verb::end_work)
    return answer(tally.unanswered()      ? Reply::unknown
                  : tally.parts().empty() ? Reply::only_read
                                          : Reply::done);
  const Xid xid = xid_of(local, callee);
  const Ending word =
      verb == Verb::rollback || verb == Verb::rollback_prepared ? Ending::rolled_back : Ending::committed;
  std::map<std::string, service::Tally::Part> parts = tally.parts();
  if (tally.unanswered()) parts = {{"", {}}};
  if (parts.empty()) return answer(Reply::done);

  struct Gathering {
    std::size_t awaited;
    Reply reply = Reply::done;
  };
  const auto gathering = std::make_shared<Gathering>(Gathering{parts.size()});
  const Respond gather = [&local, callee, verb, word, gathering, answer](const std::optional<Answer>& given) {
    Reply& reply = gathering->reply;
    const bool is_defied = given && given->ending != word && given->ending != Ending::unknown;
    if (given && verb == Verb::prepare && !given->is_yes && reply == Reply::done) reply = Reply::refused;
    if (is_defied && reply == Reply::done) reply = Reply::ended_the_other_way;
    if (!given || (is_defied && verb == Verb::rollback)) reply = Reply::unknown;
    if (--gathering->awaited > 0) return;
    if (verb == Verb::prepare && reply == Reply::done) local.receipts[callee];
    answer(reply);
  };
  for (const auto& entry : parts) {
    const auto serve = [this, verb, word, xid, entry](Process& process, const Respond& respond) {
      verb == Verb::prepare ? take_prepare(process, xid, entry.first, entry.second.calls, respond)
                            : take_word(process, xid, entry.first, word, respond);
    };
    send(local.process, callee, entry.first, serve, gather);
  }
}

}  // namespace simulation
