// The journals, the databases and the network, the faults that strike them, and what must hold.

#include "tests/simulation/trees/forest.hpp"

#include <algorithm>

namespace simulation {

void Forest::violation(const Tree& tree, const std::string& what) {
  throw Violation{"tree " + std::to_string(tree.number) + " " + what};
}

std::string Forest::name_of(std::size_t resource) {
  return resource == database ? "db" : "s" + std::to_string(resource);
}

std::string Forest::identity_of(const Application& application, std::size_t resource) {
  return resource == database ? "db" + std::to_string(application.number) : name_of(resource);
}

Xid Forest::xid_of(const Local& local, std::size_t callee) { return {local.id, name_of(callee)}; }

void Forest::say(const Local& local, std::string_view what, std::string_view more) {
  if (!tracing_) return;
  trace_.push_back(("tree " + std::to_string(local.tree.number) + ", #" + std::to_string(local.id.sequence) +
                    " of s" + std::to_string(local.process.application->number) + ": ")
                       .append(what)
                       .append(more));
}

void Forest::run(std::size_t trees) {
  calm_ = 1U << random_() % 5;
  const std::size_t busy = 4 + random_() % 20;
  for (std::size_t number = 0; number < application_count; ++number) {
    Application& application = applications_[number];
    application.number = number;
    application.processes.resize(1 + random_() % 2);
    for (Process& process : application.processes) {
      process.application = &application;
      restart(process);
    }
  }
  while (trees_.size() < trees) {
    if (static_cast<std::size_t>(std::ranges::count(events_, false, &Event::is_slow)) < busy && chance(4))
      begin_tree();
    if (chance(100)) begin_pass(any_process_of(random_() % application_count), random_() % application_count);
    if (fault(100)) strike();
    step();
  }
  settle_down();
  check_the_end();
}

void Forest::settle_down() {
  if (tracing_) trace_.emplace_back("the faults stop");
  faulty_ = false;
  // A word goes down one level in a round, its answer comes up one, and then the runs are forgotten.
  for (int quiet_rounds = 0, round = 0; quiet_rounds < 2 && round < 30; ++round) {
    while (!events_.empty()) step();
    const auto journals = [&] {
      std::vector<std::pair<std::map<RunId, Run>, std::map<TransactionId, Decision>>> all;
      for (const Application& each : applications_) all.emplace_back(each.runs, each.decisions);
      return all;
    };
    const auto before = journals();
    for (Application& application : applications_) {
      for (Process& process : application.processes) {
        for (std::size_t resource = 0; resource < application_count; ++resource)
          begin_pass(process, resource);
      }
    }
    while (!events_.empty()) step();
    quiet_rounds = journals() == before ? quiet_rounds + 1 : 0;
  }
}

Forest::Process& Forest::any_process_of(std::size_t application) {
  std::deque<Process>& processes = applications_[application].processes;
  return processes[random_() % processes.size()];
}

void Forest::later(Process& process, std::function<void()> happen, bool is_slow) {
  events_.push_back({std::move(happen), &process, process.life, is_slow});
}

void Forest::step() {
  if (events_.empty()) return;
  std::swap(events_[random_() % events_.size()], events_.back());
  if (events_.back().is_slow && faulty_ && !chance(30)) return;
  const Event event = std::move(events_.back());
  events_.pop_back();
  if (event.process == nullptr || event.process->life == event.life) event.happen();
}

void Forest::send(Process& from, std::size_t callee, const std::string& part, const Serve& serve,
                  const Respond& respond) {
  const auto is_answered = std::make_shared<bool>();
  const Respond once = [this, &from, life = from.life, is_running = is_running_, is_answered,
                        respond](std::optional<Answer> answer) {
    if (!*is_running || from.life != life || std::exchange(*is_answered, true)) return;
    later(from, [respond, given = std::move(answer)] { respond(given); });
  };
  const auto arrive = [this, callee, part, serve, once] {
    const std::optional<TransactionId> id = parse_transaction_id(part);
    Process& process = id && !fault(40) ? locals_[id->sequence].process : any_process_of(callee);
    // If the process dies first, the last copy of this goes with it, and the sender's connection breaks.
    const std::shared_ptr<void> connection{nullptr, [once](void* /*nothing*/) { once(std::nullopt); }};
    serve(process, [once, connection](std::optional<Answer> answer) { once(std::move(answer)); });
  };
  const bool gives_up = fault(40);
  if (gives_up) once(std::nullopt);
  if (!gives_up || chance(2)) events_.push_back({arrive, nullptr, 0, gives_up || fault(20)});
  if (fault(60)) events_.push_back({arrive, nullptr, 0, chance(2)});
}

void Forest::strike() {
  const std::size_t number = random_() % application_count;
  chance(6) ? resolve(applications_[number]) : restart(any_process_of(number));
}

void Forest::restart(Process& process) {
  Application& application = *process.application;
  if (tracing_) trace_.push_back("an instance of s" + std::to_string(application.number) + " starts");
  if (const auto run = application.runs.find(process.live.run); run != application.runs.end())
    run->second.state = RunState::dead;
  const std::set<std::uint64_t> running = std::move(process.live.running);
  process = {&application, process.life + 1};
  for (const std::uint64_t sequence : running) {
    Local& local = locals_[sequence];
    if (local.state == State::working) end_branch(local, State::rolled_back);
    local.on_vote = nullptr;
    local.on_word = nullptr;
    local.on_end = nullptr;
  }
  for (const Decision& decision : std::exchange(application.forgotten, {})) {
    if (chance(2)) application.decisions.emplace(decision.transaction, decision);
  }

  process.live = {.run = RunId{++run_count_}, .next = locals_.size()};
  Run& run = application.runs[process.live.run] = {process.live.run, {}, RunState::alive};
  for (std::size_t resource = 0; resource < application_count; ++resource) {
    if (resource != database && resource <= application.number) continue;
    run.sites.push_back({name_of(resource), identity_of(application, resource)});
    process.recovery.add_resource(name_of(resource));
    later(process, [this, &process, resource] { begin_pass(process, resource); });
  }
}

/// An operator takes a caller for gone, and is wrong.
void Forest::resolve(Application& application) {
  for (auto& [id, decision] : application.decisions) {
    Local& local = locals_[id.sequence];
    if (!decision.is_a_vote() || (!local.is_over && local.process.life == local.life)) continue;
    decision.intent = chance(2) ? Ending::committed : Ending::rolled_back;
    decision.stalled = true;
    local.tree.meddled = true;
    return say(local, "an operator resolves it to ",
               decision.intent == Ending::committed ? "commit" : "roll back");
  }
}

Reply Forest::write(Application& application, const Decision& decision, const Decision* expected) {
  const auto found = application.decisions.find(decision.transaction);
  if (expected != nullptr && (found == application.decisions.end() || found->second != *expected))
    return Reply::unknown;
  const bool fails = fault(80);
  if (fails && chance(2)) return chance(2) ? Reply::refused : Reply::unknown;
  application.decisions[decision.transaction] = decision;
  application.forgotten.clear();
  if (!decision.caller && decision.intent == Ending::committed) {
    Local& local = locals_[decision.transaction.sequence];
    local.tree.decided |= !local.caller;
  }
  return fails ? Reply::unknown : Reply::done;
}

void Forest::forget(Application& application, const TransactionId& id) {
  say(locals_[id.sequence], "the journal forgets it");
  if (auto decision = application.decisions.extract(id))
    application.forgotten.push_back(std::move(decision.mapped()));
}

void Forest::end_branch(Local& local, State state) {
  Tree& tree = local.tree;
  say(local, state == State::committed ? "the database commits" : "the database rolls back");
  if (state == State::committed && !local.writes.empty() && !tree.decided && !tree.meddled)
    violation(tree, "was committed with no durable decision");
  local.state = state;
  local.process.application->prepared.erase(local.id.sequence);
  for (const auto& entry : local.writes) entry.second->commits += state == State::committed ? 1 : 0;
}

void Forest::check_the_end() const {
  std::set<const Tree*> on_record;
  for (const Application& application : applications_) {
    std::set<RunId> needed;
    for (const Process& process : application.processes) needed.insert(process.live.run);
    for (const auto& [id, decision] : application.decisions) {
      const Local& local = locals_[id.sequence];
      if (!local.tree.meddled || !decision.is_heuristic()) violation(local.tree, "is still in a journal");
      needed.insert(id.run);
      if (decision.caller && decision.intent != decision.caller->word) {
        on_record.insert(&local.tree);
        const Local& above = locals_[local.caller.value().transaction.sequence];
        const auto& callers = above.process.application->decisions;
        if (!callers.contains(above.id))
          violation(local.tree, "is heuristic at a service, and not at its caller");
      }
    }
    for (const auto& entry : application.runs) {
      if (!needed.contains(entry.first)) throw Violation{"a journal keeps a run that it does not need"};
    }
  }
  for (const Local& local : locals_) {
    if (local.state == State::prepared || local.state == State::working)
      violation(local.tree, "still holds locks");
  }
  for (const Tree& tree : trees_) {
    const bool is_whole = std::ranges::all_of(tree.errands, [&](const Errand& errand) {
      return errand.commits == (tree.decided && errand.counts() ? 1 : 0);
    });
    if (!is_whole && !on_record.contains(&tree)) violation(tree, "is split, with no record");
    if (tree.told == (tree.decided ? Outcome::rolled_back : Outcome::committed))
      violation(tree, "ended otherwise than its caller was told");
  }
}

}  // namespace simulation
