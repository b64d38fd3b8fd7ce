#include "coordinator/protocol/commit.hpp"

#include "base/invariant.hpp"

#include <algorithm>

namespace troth::protocol {
namespace {

std::vector<Command> operator+(std::vector<Command> first, const std::vector<Command>& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

}  // namespace

Commit::Commit(const std::vector<Stage>& stages, Role role) : role_(role) {
  for (const Stage stage : stages) branches_.push_back({stage});
}

std::vector<Command> Commit::start() {
  // A part with no branch may have callbacks, which must wait for the outcome.
  std::vector<Command> commands = branches_.empty() && role_ != Role::coordinator
                                      ? choose_protocol()
                                      : for_each(State::writer, Verb::end_work);
  awaited_ = commands.size();
  return commands;
}

std::vector<Command> Commit::handle(Command command, Reply reply) {
  detail::invariant(awaited_ > 0, "a reply came for no command");
  note(command, reply);
  if (--awaited_ > 0) return {};

  std::vector<Command> commands;
  while (commands.empty() && phase_ != Phase::closing) commands = next_phase();
  awaited_ = commands.size();
  return commands;
}

void Commit::note(Command command, Reply reply) {
  const bool failed = reply == Reply::refused || reply == Reply::unknown;
  switch (command.verb) {
    case Verb::end_work:
      if (failed) fail(command, Outcome::rolled_back);
      note_work(command.branch, reply);
      break;
    case Verb::admit:
    case Verb::flush:
      if (failed) fail(command, Outcome::rolled_back);
      break;
    case Verb::prepare:
      if (failed) fail(command, Outcome::rolled_back);
      if (!failed) branches_.at(command.branch).state = State::prepared;
      needs_recovery_ |= reply == Reply::unknown;
      break;
    case Verb::commit_one_phase:
    case Verb::commit_with_decision:
    case Verb::record_vote:
    case Verb::await_caller:
    case Verb::record_decision: {
      // Once a part has voted, no failure of its own lets it roll back.
      const bool has_voted = role_ != Role::coordinator && command.verb == Verb::record_decision;
      if (failed)
        fail(command, reply == Reply::refused && !has_voted ? Outcome::rolled_back : Outcome::in_doubt);
      if (!failed && command.verb == Verb::commit_with_decision)
        branches_.at(command.branch).ending = Ending::committed;
      break;
    }
    case Verb::record_rollback:
      has_recorded_rollback_ = !failed;
      if (!failed) break;
      culprit_ = command;
      outcome_ = Outcome::in_doubt;
      break;
    case Verb::commit_prepared:
    case Verb::rollback_prepared:
      // The outcome is settled. An error changes who finishes the branch, and nothing else.
      needs_recovery_ |= failed;
      if (failed) break;
      branches_.at(command.branch).ending = (command.verb == Verb::commit_prepared) == (reply == Reply::done)
                                                ? Ending::committed
                                                : Ending::rolled_back;
      if (reply == Reply::ended_the_other_way) {
        culprit_ = command;
        outcome_ = Outcome::heuristic;
      }
      break;
    case Verb::rollback:
    case Verb::record_heuristic: needs_recovery_ |= failed; break;
    case Verb::release:
    case Verb::forget:
    case Verb::hand_over: break;
  }
}

void Commit::note_work(std::size_t index, Reply reply) {
  Branch& branch = branches_.at(index);
  if (reply == Reply::only_read) branch.state = State::reader;
  if (reply == Reply::only_follows) branch.state = State::follower;
  if (role_ != Role::coordinator) return;
  if (reply == Reply::wrote_and_can_carry_the_decision) carrier_ = index;
  if (reply == Reply::wrote_and_can_commit_alone || carrier_ == index) branch.state = State::one_phase_writer;
}

void Commit::fail(Command command, Outcome outcome) {
  if (culprit_) return;
  culprit_ = command;
  outcome_ = outcome;
}

std::vector<Command> Commit::next_phase() {
  switch (phase_) {
    case Phase::ending_work: return culprit_ ? undo() : choose_protocol();

    case Phase::committing_alone:
      // Readers end only now, so the locks that they took held until the outcome was known.
      return culprit_ ? undo() : enter(Phase::closing, for_each(State::reader, Verb::release));

    case Phase::admitting:
      if (culprit_) return undo();
      return enter(Phase::preparing,
                   for_each(State::writer, Verb::prepare) + for_each(State::carrier, Verb::flush));

    case Phase::preparing:
      // Crash here: branches are prepared, and there is no decision. Recovery rolls them back.
      if (culprit_) return undo();
      if (role_ != Role::coordinator) return enter(Phase::voting, {{Verb::record_vote}});
      return enter(Phase::deciding, {carrier_ ? Command{Verb::commit_with_decision, *carrier_}
                                              : Command{Verb::record_decision}});

    case Phase::voting:
      if (outcome_ == Outcome::in_doubt) return leave_in_doubt();
      if (culprit_) return undo();
      // Crash here: the vote is durable, and the caller may have heard it. Recovery waits for the caller.
      return enter(Phase::waiting, {{Verb::await_caller}});

    case Phase::waiting: return follow_caller();

    case Phase::waiting_as_a_reader:
      return culprit_ ? undo() : enter(Phase::closing, for_each(State::reader, Verb::release));

    // Crash here: the caller's word is durable. Recovery rolls back the rest.
    case Phase::recording_rollback: return has_recorded_rollback_ ? undo() : leave_in_doubt();

    case Phase::deciding:
      if (outcome_ == Outcome::in_doubt) return leave_in_doubt();
      if (culprit_) return undo();
      // Crash here: the decision is durable and no branch knows it. Recovery commits them all.
      return enter(Phase::committing_databases,
                   commit_stage(Stage::database) + for_each(State::reader, Verb::release));

    case Phase::committing_databases:
      // Crash here: the rows are visible and the messages are not. Recovery commits the queues.
      needs_recovery_ |= databases_rolled_back() && !commit_stage(Stage::queue).empty();
      return needs_recovery_ ? conclude() : enter(Phase::committing_queues, commit_stage(Stage::queue));

    // Crash here: all is committed, and the decision is left over. Recovery asks each server, and forgets it.
    case Phase::committing_queues: return conclude();

    case Phase::undoing:
      if (outcome_ == Outcome::heuristic || has_recorded_rollback_) return conclude();
      break;

    case Phase::recording_heuristic:
    case Phase::closing: break;
  }
  return enter(Phase::closing,
               needs_recovery_ ? std::vector<Command>{{Verb::hand_over}} : std::vector<Command>{});
}

std::vector<Command> Commit::choose_protocol() {
  const auto writing_databases = std::ranges::count_if(branches_, [](const Branch& branch) {
    return branch.stage == Stage::database && branch.state != State::reader;
  });
  for (Branch& branch : branches_) {
    if (branch.state == State::follower) branch.state = writing_databases > 1 ? State::writer : State::reader;
  }

  const std::vector<Command> alone = for_each(State::one_phase_writer, Verb::commit_one_phase);
  const std::size_t writers = alone.size() + for_each(State::writer, Verb::prepare).size();

  if (writers == 0 && role_ == Role::participant)
    return enter(Phase::waiting_as_a_reader, {{Verb::await_caller}});
  if (role_ != Role::coordinator) return enter(Phase::admitting, {{Verb::admit}});
  // A lone reader commits as a writer would. It may have effects that its server does not report, and
  // with no other branch its failure can still be told truthfully.
  if (writers == 0 && branches_.size() == 1) return commit_alone(0);
  if (writers == 0) return enter(Phase::closing, for_each(State::reader, Verb::release));
  if (writers == 1 && alone.size() == 1) return commit_alone(alone.front().branch);

  for (const Command& command : alone) branches_[command.branch].state = State::writer;
  if (carrier_) branches_[*carrier_].state = State::carrier;
  return enter(Phase::admitting, {{Verb::admit}});
}

std::vector<Command> Commit::commit_alone(std::size_t branch) {
  branches_[branch].state = State::writer;
  return enter(Phase::committing_alone, {{Verb::commit_one_phase, branch}});
}

std::vector<Command> Commit::commit_stage(Stage stage) const {
  std::vector<Command> commands = for_each(State::prepared, Verb::commit_prepared);
  std::erase_if(commands, [&](const Command& command) { return branches_[command.branch].stage != stage; });
  return commands;
}

/// Against the decision. Messages would then speak of work that is nowhere.
bool Commit::databases_rolled_back() const {
  return outcome_ == Outcome::heuristic && std::ranges::none_of(branches_, [](const Branch& branch) {
           return branch.ending == Ending::committed;
         });
}

/// The word is recorded before any branch follows it. The caller may forget it as soon as it has an answer,
/// and an operator may have come first.
std::vector<Command> Commit::follow_caller() {
  if (outcome_ == Outcome::in_doubt) return leave_in_doubt();
  return culprit_ ? enter(Phase::recording_rollback, {{Verb::record_rollback}})
                  : enter(Phase::deciding, {{Verb::record_decision}});
}

/// Only the journal can say what is to happen, so no prepared branch is touched.
std::vector<Command> Commit::leave_in_doubt() {
  needs_recovery_ = true;
  return enter(Phase::undoing, for_each(State::reader, Verb::rollback));
}

std::vector<Command> Commit::undo() {
  std::vector<Command> commands;
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    commands.push_back({branches_[i].state == State::prepared ? Verb::rollback_prepared : Verb::rollback, i});
  }
  return enter(Phase::undoing, commands);
}

std::vector<Command> Commit::conclude() {
  if (outcome_ == Outcome::heuristic) return enter(Phase::recording_heuristic, {{Verb::record_heuristic}});
  return enter(Phase::closing, {{needs_recovery_ ? Verb::hand_over : Verb::forget}});
}

std::vector<Command> Commit::enter(Phase phase, std::vector<Command> commands) {
  phase_ = phase;
  return commands;
}

std::vector<Command> Commit::for_each(State state, Verb verb) const {
  std::vector<Command> commands;
  for (std::size_t i = 0; i < branches_.size(); ++i) {
    if (branches_[i].state == state) commands.push_back({verb, i});
  }
  return commands;
}

}  // namespace troth::protocol
