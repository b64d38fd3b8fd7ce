// The servers, the journal and the network, the faults that strike them, and what must hold.

#include "tests/simulation/world.hpp"

#include <algorithm>

namespace simulation {

void World::violation(const Truth& truth, const std::string& what) {
  throw Violation{text_of(truth) + " " + what};
}

bool Truth::is_on_no_database() const {
  return meddled && std::none_of(branches.begin(), branches.begin() + queue_server, [](const Branch& branch) {
           return branch.wrote && branch.state == State::committed;
         });
}

void World::run(std::size_t transactions) {
  calm_ = 1U << random_() % 5;
  const std::size_t clients = 1 + random_() % 6;
  Truth& stranger = truths_.emplace_back(Truth{.id = {RunId{UINT64_MAX}, 0, "sim"}, .stranger = true});
  stranger.branches[0] = {State::prepared, true};
  prepared_[0].insert(0);
  processes_.resize(is_shared_ ? 3 : 1);
  for (std::size_t instance = 0; instance < processes_.size(); ++instance) {
    process_ = &processes_[instance];
    process_->instance = instance;
    restart();
  }

  while (truths_.size() <= transactions) {
    turn_to_any();
    if (is_shared_) disturb();
    if (!process_->is_paused) {
      if (process_->live.running.size() < clients) begin_transaction();
      if (chance(150)) begin_pass(random_() % server_count);
      if (fault(60)) strike();
    }
    if (journal_.failed && chance(20)) reopen_journal();
    if (chance(10)) is_up_[random_() % server_count] = true;
    step();
  }
  settle_down();
  check_the_end();
}

void World::settle_down() {
  say("the faults stop");
  faulty_ = false;
  is_up_.fill(true);
  for (Process& process : processes_) {
    process.is_paused = false;
    process.is_cut_off = {};
  }
  // Databases, then queues, then the runs whose decisions those finished.
  for (int round = 0; round < 4; ++round) {
    while (!events_.empty()) step();
    reopen_journal();
    for (Process& process : processes_) {
      process_ = &process;
      if (is_shared_) keep_watch();
      for (std::size_t server = 0; server < server_count; ++server) begin_pass(server);
    }
  }
  while (!events_.empty()) step();
}

void World::step() {
  if (events_.empty()) return;
  std::swap(events_[random_() % events_.size()], events_.back());
  // A request that nobody waits for any more can be very late.
  if (events_.back().is_stray && faulty_ && !chance(20)) return;
  process_ = &processes_[events_.back().instance];
  if (process_->is_paused && events_.back().server == server_count) return;
  const Event event = std::move(events_.back());
  events_.pop_back();
  event.happen();
}

void World::strike() {
  switch (random_() % 4) {
    case 0: return restart();
    case 1: return crash_server(random_() % server_count);
    case 2: return begin_pass(random_() % server_count);
    default: return meddle();
  }
}

void World::restart() {
  const std::size_t instance = process_->instance;
  say("instance ", std::to_string(instance), " starts");
  std::erase_if(events_, [&](const Event& event) {
    return event.instance == instance && (event.server == server_count || event.server == queue_server);
  });
  for (Event& event : events_) event.is_stray |= event.instance == instance;
  const std::size_t synced = random_() % (journal_.forgotten.size() + 1);
  for (std::size_t i = synced; i < journal_.forgotten.size(); ++i) {
    journal_.decisions.emplace(journal_.forgotten[i].transaction, journal_.forgotten[i]);
  }
  journal_.forgotten.clear();
  for (Decision& decision : std::exchange(journal_.syncing, {}))
    journal_.in_limbo.push_back(std::move(decision));
  reopen_journal();

  *process_ = {instance, process_->life + 1};
  for (const std::string& name : server_names) process_->recovery.add_resource(name);
  begin_run();
}

void World::begin_run() {
  process_->live.run = RunId{++run_count_};
  process_->live.next = truths_.size();
  Run& run = journal_.runs[process_->live.run] = {
      process_->live.run, {}, is_shared_ ? RunState::alive : RunState::dead};
  for (std::size_t server = 0; server < server_count; ++server)
    run.sites.push_back({server_names[server], identity_of(server, process_->instance), "1"});
  for (std::size_t server = 0; server < server_count; ++server) begin_pass(server);
}

void World::reopen_journal() {
  for (const Decision& decision : std::exchange(journal_.in_limbo, {})) {
    Truth& truth = truths_[decision.transaction.sequence];
    const bool survived = chance(2);
    say("the journal ", survived ? "turns out to have " : "has lost ", truth);
    if (survived) journal_.decisions[decision.transaction] = decision;
    truth.decided |= survived && decision.intent == Ending::committed;
  }
  journal_.failed = false;
}

void World::crash_server(std::size_t server) {
  say(server_names[server], " crashes");
  is_up_[server] = false;
  for (Truth& truth : truths_) {
    if (truth.branches[server].state == State::working) set_state(truth, server, State::rolled_back);
  }
  if (server == 0) journal_.committing.clear();
}

void World::meddle() {
  const std::size_t server = random_() % queue_server;
  if (prepared_[server].empty() || *prepared_[server].rbegin() == 0) return;
  Truth& truth = truths_[*prepared_[server].rbegin()];
  const bool commits = chance(2);
  say("an operator ", commits ? "commits " : "rolls back ", truth, " on ", server_names[server]);
  truth.meddled = true;
  set_state(truth, server, commits ? State::committed : State::rolled_back);
}

void World::ask(std::size_t server, std::function<Reply()> serve, Answer answer) {
  send(
      server, [serve = std::move(serve)](const Answer& done) { done(serve()); }, std::move(answer));
}

void World::send(std::size_t server, std::function<void(Answer)> serve, Answer answer) {
  const bool gives_up = process_->is_cut_off[server] || fault(40);
  if (gives_up) {
    later([answer] { answer(Reply::unknown); });
    // The queue is in the process, so no request to it is on its way once the caller has given up.
    if (server == queue_server && is_up_[server] && chance(2)) serve([](Reply /*reply*/) {});
    if (server == queue_server || chance(2)) return;
  }
  Answer done = [this, gives_up, life = process_->life, answer = std::move(answer)](Reply reply) {
    if (!gives_up && life == process_->life) later([answer, reply] { answer(reply); });
  };
  auto arrive = [this, server, serve = std::move(serve), done = std::move(done)] {
    is_up_[server] ? serve(done) : done(Reply::unknown);
  };
  events_.push_back({std::move(arrive), process_->instance, server, gives_up});
}

void World::record(const Decision& decision, std::function<void(Reply)> answer) {
  if (journal_.failed) return later([answer] { answer(Reply::refused); });
  if (is_shared_) {
    // Only amendments come here. One that is lost is made again by a later pass.
    if (reaches_journal()) journal_.decisions[decision.transaction] = decision;
    return later([answer, reply = reaches_journal() ? Reply::done : Reply::unknown] { answer(reply); });
  }
  // Until the sync ends, a crash may or may not keep it.
  journal_.syncing.push_back(decision);
  later([this, id = decision.transaction, answer = std::move(answer)] {
    const auto written = std::ranges::find(journal_.syncing, id, &Decision::transaction);
    Decision synced = std::move(*written);
    journal_.syncing.erase(written);
    Truth& truth = truths_[id.sequence];
    journal_.failed |= fault(60);
    say(journal_.failed ? "the sync fails for " : "the journal syncs ", truth);
    if (journal_.failed) {
      journal_.in_limbo.push_back(std::move(synced));
    } else {
      truth.decided |= synced.intent == Ending::committed;
      journal_.decisions[id] = std::move(synced);
      journal_.forgotten.clear();
    }
    later([answer, reply = journal_.failed ? Reply::unknown : Reply::done] { answer(reply); });
  });
}

void World::forget(const TransactionId& id) {
  say("the journal forgets ", truths_[id.sequence]);
  if (is_shared_ && reaches_journal() && (id.run == process_->live.run || is_fenced(id.run)))
    journal_.decisions.erase(id);
  if (is_shared_ || journal_.failed) return;
  if (auto decision = journal_.decisions.extract(id))
    journal_.forgotten.push_back(std::move(decision.mapped()));
}

void World::set_state(Truth& truth, std::size_t server, State state) {
  if (truth.branches[server].state == State::prepared) prepared_[server].erase(truth.id.sequence);
  if (state == State::prepared) prepared_[server].insert(truth.id.sequence);
  truth.branches[server].state = state;
}

/// For a branch that is gone, this includes asking the server how it ended.
Reply World::finish_branch(Truth& truth, std::size_t server, Ending intent) {
  const State wanted = intent == Ending::committed ? State::committed : State::rolled_back;
  if (truth.branches[server].state != State::prepared) {
    return truth.branches[server].state == wanted || server == queue_server ? Reply::done
                                                                            : Reply::ended_the_other_way;
  }
  say(server_names[server], wanted == State::committed ? " commits " : " rolls back ", truth);
  if (truth.stranger) violation(truth, "is another journal's, and was touched");
  if (truth.decided != (wanted == State::committed)) {
    violation(truth, truth.decided ? "was rolled back against its decision"
                                   : "was committed with no durable decision");
  }
  const bool a_database_waits =
      std::any_of(truth.branches.begin(), truth.branches.begin() + queue_server,
                  [](const Truth::Branch& branch) { return branch.state == State::prepared; });
  if (server == queue_server && wanted == State::committed && a_database_waits)
    violation(truth, "committed its queue first");
  if (server == queue_server && wanted == State::committed && truth.is_on_no_database())
    violation(truth, "committed its queue, and no database");
  set_state(truth, server, wanted);
  return Reply::done;
}

void World::check_the_end() const {
  std::set<RunId> needed;
  for (const Process& process : processes_) needed.insert(process.live.run);
  for (const Truth& truth : truths_) {
    if (truth.stranger) continue;
    bool some = false;
    bool all = true;
    for (const Truth::Branch& branch : truth.branches) {
      const bool waits_for_the_operator =
          &branch == &truth.branches[queue_server] && truth.decided && truth.is_on_no_database();
      if (branch.state == State::prepared && !waits_for_the_operator) violation(truth, "is still prepared");
      some |= branch.wrote && branch.state == State::committed;
      all &= !branch.wrote || branch.state == State::committed;
    }
    const bool on_record = journal_.decisions.contains(truth.id);
    if (on_record) needed.insert(truth.id.run);
    if (truth.meddled) {
      if (truth.decided && on_record == all)
        violation(truth, all ? "is on record, though it is whole" : "is split, with no record");
      continue;
    }
    if (some && !all) violation(truth, "is split");
    if (on_record) violation(truth, "is still in the journal");
    const bool truthful = truth.told == Outcome::committed     ? all
                          : truth.told == Outcome::rolled_back ? !some
                                                               : truth.told != Outcome::heuristic;
    if (!truthful) violation(truth, "ended otherwise than its caller was told");
  }
  for (const auto& entry : journal_.runs) {
    if (!needed.contains(entry.first)) throw Violation{"the journal keeps a run that it does not need"};
  }
}

}  // namespace simulation
