// The bodies that make calls, and the services that take them, as Desk, Votes and Responder do.

#include "tests/simulation/trees/forest.hpp"

#include <algorithm>

namespace simulation {

using Admission = protocol::Roster::Admission;

Forest::Local& Forest::begin(Process& process, Tree& tree) {
  Local& local =
      locals_.emplace_back(Local{tree, {process.live.run, locals_.size(), "sim"}, process, process.life});
  process.live.running.insert(local.id.sequence);
  process.live.next = locals_.size();
  return local;
}

void Forest::begin_tree() {
  Tree& tree = trees_.emplace_back(Tree{trees_.size()});
  Local& local = begin(any_process_of(random_() % (application_count - 1)), tree);
  say(local, "begins");
  if (!chance(4)) local.writes.emplace_back(0, &tree.errands.emplace_back());
  make_calls(local, nullptr, 1 + random_() % 2, [this, &local] { start_commit(local); });
}

/// Every failure is swallowed, as a careless body would.
void Forest::make_calls(Local& local, const Errand* within, std::size_t count,
                        const std::function<void()>& done) {
  const std::size_t own = local.process.application->number;
  if (count == 0 || own + 1 == application_count || local.is_aborted) return done();
  const std::size_t callee = own + 1 + random_() % (application_count - own - 1);
  service::Tally& tally = local.tallies[callee];
  const bool is_nested = !local.caller && chance(4);
  if (is_nested) tally.set_savepoint();
  const calls::Invitation call{
      .caller = xid_of(local, callee), .call = tally.begin_call(), .savepoints = tally.savepoints()};
  Errand* errand = &local.tree.errands.emplace_back(Errand{within, to_string(local.id)});
  say(local, "calls ", name_of(callee));

  const auto serve = [this, &tree = local.tree, call, errand](Process& process, const Respond& respond) {
    take_call(process, tree, call, errand, respond);
  };
  send(local.process, callee, "", serve, [=, this, &local, &tally](const std::optional<Answer>& answer) {
    const bool has_failed = answer && (!tally.take(answer->receipt.value()) || answer->receipt->failure);
    const auto go_on = [=, this, &local] { make_calls(local, within, count - 1, done); };
    if (answer) errand->doer = answer->receipt.value().part;
    if (!answer) say(local, "gets no receipt");
    if (is_nested && (has_failed || chance(2))) {
      errand->is_undone = true;
      return return_to_savepoint(local, callee, go_on);
    }
    if (is_nested) tally.release_savepoint(1);
    local.is_aborted |= has_failed;
    go_on();
  });
}

void Forest::return_to_savepoint(Local& local, std::size_t callee, const std::function<void()>& done) {
  service::Tally& tally = local.tallies[callee];
  say(local, "returns to a savepoint");
  local.is_aborted |= tally.unanswered().has_value();
  const service::Tally::Undoing undoing = tally.return_to(1);
  tally.release_savepoint(1);
  if (local.is_aborted || undoing.parts.empty()) return done();
  const auto serve = [xid = xid_of(local, callee), undoing](Process& process, const Respond& respond) {
    const auto found = process.parts.find(to_string(xid));
    if (found == process.parts.end() || to_string(found->second->id) != undoing.parts[0])
      return respond(std::nullopt);
    Local& part = *found->second;
    if (part.commit || part.open_calls > 0) return respond(std::nullopt);
    std::erase_if(part.writes, [&](const auto& write) { return write.first >= undoing.from; });
    process.roster.undo(xid, undoing.from);
    respond(Answer{});
  };
  send(local.process, callee, undoing.parts[0], serve, [&local, done](const std::optional<Answer>& answer) {
    local.is_aborted |= !answer;
    done();
  });
}

void Forest::take_call(Process& process, Tree& tree, const calls::Invitation& call, Errand* errand,
                       const Respond& respond) {
  calls::Account receipt{call.caller, call.call, name_of(process.application->number)};
  const Admission admission = process.roster.admit(call.caller, call.call);
  if (admission == Admission::first) {
    Local& part = *(process.parts[to_string(call.caller)] = &begin(process, tree));
    part.caller = call.caller;
    say(part, "is a part of #", std::to_string(call.caller.transaction.sequence));
    const auto at_the_deadline = [this, &part] { abort(part); };
    later(
        process, [this, &process, at_the_deadline] { later(process, at_the_deadline, true); }, true);
  }
  if (admission <= Admission::repeated)
    receipt.part = to_string(process.parts.at(to_string(call.caller))->id);
  if (admission >= Admission::repeated) {
    receipt.failure.emplace();
    return respond(Answer{receipt});
  }

  Local& part = *process.parts.at(to_string(call.caller));
  part.writes.emplace_back(call.call, errand);
  ++part.open_calls;
  // What a return to a savepoint undoes is in one part only.
  make_calls(part, errand, call.savepoints.empty() && chance(2) ? 1 : 0,
             [this, &part, receipt, respond]() mutable {
               --part.open_calls;
               if (part.is_aborted || fault(60)) receipt.failure.emplace();
               if (part.is_aborted) abort(part);
               respond(Answer{receipt});
             });
}

void Forest::abort(Local& local) {
  if (local.is_past_commit_point || local.is_over) return;
  local.is_aborted = true;
  if (!local.commit && local.open_calls == 0) start_commit(local);
}

void Forest::take_prepare(Process& process, const Xid& xid, const std::string& part_id,
                          const std::set<std::uint64_t>& calls, const Respond& respond) {
  const auto found = process.parts.find(to_string(xid));
  if (found == process.parts.end() || to_string(found->second->id) != part_id) return respond(Answer{});
  Local& part = *found->second;
  if (process.roster.close(xid, calls) != protocol::Roster::Readiness::ready || part.open_calls > 0)
    abort(part);
  if (part.commit || part.is_aborted) return respond(Answer{.is_yes = part.vote && part.on_word});
  part.on_vote = [respond](bool is_yes) { respond(Answer{.is_yes = is_yes}); };
  start_commit(part);
}

void Forest::take_word(Process& process, const Xid& xid, const std::string& part_id, Ending word,
                       const Respond& respond) {
  const auto from_the_journal = [=, this, &process] {
    answer_from_journal(process, xid, part_id, word, respond);
  };
  const auto found = process.parts.find(to_string(xid));
  if (found == process.parts.end()) process.roster.end(xid);
  if (found == process.parts.end() || (!part_id.empty() && to_string(found->second->id) != part_id))
    return from_the_journal();
  Local& part = *found->second;
  if (!part.is_past_commit_point) {
    abort(part);
    return from_the_journal();
  }
  if (!part.on_word) return respond(std::nullopt);
  part.on_end = [=, &part] {
    const bool has_followed = !part.hands_over && part.commit.value().outcome() != Outcome::heuristic;
    has_followed && !part_id.empty() ? respond(Answer{.ending = word}) : from_the_journal();
  };
  part.word = word;
  std::exchange(part.on_word, nullptr)(word == Ending::committed ? Reply::done : Reply::refused);
}

/// With an unknown word, it only inquires.
void Forest::answer_from_journal(Process& process, const Xid& xid, const std::string& part_id, Ending word,
                                 const Respond& respond) {
  Application& application = *process.application;
  const std::string text = to_string(xid);
  std::optional<Answer> answer{Answer{}};
  for (auto& [id, recorded] : application.decisions) {
    if (!recorded.caller || recorded.caller->xid != text || (!part_id.empty() && to_string(id) != part_id))
      continue;
    const Decision told = word == Ending::unknown ? recorded : protocol::with_word(recorded, word);
    if (told != recorded && write(application, told, nullptr) != Reply::done) return respond(std::nullopt);
    const Decision now = process.recovery.progress_of(recorded);
    const std::optional<Ending> ending = protocol::ending_for_caller(now);
    if (!ending) answer.reset();
    if (answer && (answer->ending == Ending::unknown || protocol::defies_caller(now)))
      answer->ending = *ending;
  }
  for (std::size_t resource = 0; !answer && resource < application_count; ++resource)
    begin_pass(process, resource);
  respond(answer);
}

void Forest::take_list(Process& process, const std::vector<RunId>& dead_runs, const Respond& respond) {
  Application& application = *process.application;
  Answer answer{.scan = {.server = name_of(application.number)}};
  for (Process& each : application.processes) {
    for (const RunId run : dead_runs) each.roster.bury(run);
    std::vector<Local*> parts;
    for (const auto& entry : each.parts) parts.push_back(entry.second);
    for (Local* part : parts) {
      const RunId run = part->caller.value().transaction.run;
      if (std::ranges::count(dead_runs, run) == 0) continue;
      // One that has not been asked to prepare is left to the roster, so that its refusal is put to the test.
      if (part->commit) abort(*part);
      if (part->is_past_commit_point && !part->vote) answer.scan.lingering_runs.push_back(run);
    }
  }
  later(process, [&process, &application, answer, respond]() mutable {
    for (const auto& entry : application.decisions) {
      if (protocol::is_listed_to_caller(process.recovery.progress_of(entry.second)))
        answer.scan.prepared.push_back({entry.second.caller.value().xid});
    }
    respond(answer);
  });
}

}  // namespace simulation
