#pragma once

#include <troth/callbacks.hpp>
#include <troth/decision.hpp>

#include <array>
#include <cstddef>
#include <optional>
#include <string_view>
#include <vector>

namespace troth::protocol {

enum class Verb {
  // For one branch.
  end_work,
  prepare,
  flush,  ///< In place of `prepare`, for the branch that will carry the decision.
  commit_one_phase,
  commit_with_decision,  ///< In place of `record_decision`, and of that branch's commit.
  commit_prepared,
  release,  ///< End a branch that only read.
  rollback,
  rollback_prepared,
  // For the transaction.
  admit,         ///< Check that the journal can take a decision, and knows where this run prepares.
  record_vote,   ///< For a service's part. Durably.
  await_caller,  ///< Vote, and reply `done` to commit, `refused` to roll back, or `unknown` to stop waiting.
  record_decision,   ///< Durably.
  record_rollback,   ///< In place of a vote. Durably.
  record_heuristic,  ///< The decision again, with how each branch ended.
  forget,
  hand_over,  ///< Recovery finishes the rest.
};

[[nodiscard]] constexpr std::string_view name_of(Verb verb) {
  constexpr std::array<std::string_view, 17> names{
      "end_work",        "prepare",      "flush",           "commit_one_phase",  "commit_with_decision",
      "commit_prepared", "release",      "rollback",        "rollback_prepared", "admit",
      "record_vote",     "await_caller", "record_decision", "record_rollback",   "record_heuristic",
      "forget",          "hand_over"};
  return names[static_cast<std::size_t>(verb)];
}

struct Command {
  Verb verb;
  std::size_t branch = 0;

  friend bool operator==(const Command&, const Command&) = default;
};

enum class Reply {
  done,
  refused,  ///< It certainly did not happen.
  unknown,  ///< It may have happened.
  // To end_work, in place of `done`, which means that the branch wrote and must be prepared.
  only_read,
  only_follows,  ///< See Work::only_follows.
  wrote_and_can_commit_alone,
  wrote_and_can_carry_the_decision,  ///< It is on the journal's server. It can also commit alone.
  // To commit_prepared and rollback_prepared.
  ended_the_other_way,
};

enum class Role {
  coordinator,
  participant,  ///< A service's part of its caller's transaction. It prepares and votes, and never decides.
  listener,     ///< A participant that must hear the outcome, and so votes even if it only read.
};

/// The commit of one transaction: two-phase, with presumed abort. Replies go in and commands come out.
/// There is no I/O, clock or thread here.
///
/// Commands that are returned together may run at once, and each gets one reply. The next ones come
/// with the last of those replies. The commit is over when that returns none.
class Commit {
 public:
  /// One stage for each branch.
  explicit Commit(const std::vector<Stage>& stages, Role role = Role::coordinator);

  [[nodiscard]] std::vector<Command> start();
  [[nodiscard]] std::vector<Command> handle(Command command, Reply reply);

  /// What to tell the caller, once the commit is over.
  [[nodiscard]] Outcome outcome() const { return outcome_; }

  /// The command whose reply kept the outcome from being `committed`.
  [[nodiscard]] std::optional<Command> culprit() const { return culprit_; }

  /// How a prepared branch, or the one that carried the decision, is known to have ended.
  [[nodiscard]] Ending ending(std::size_t branch) const { return branches_[branch].ending; }

 private:
  enum class Phase {
    ending_work,
    committing_alone,
    admitting,
    preparing,
    voting,
    waiting,
    waiting_as_a_reader,
    recording_rollback,
    deciding,
    committing_databases,
    committing_queues,
    undoing,
    recording_heuristic,
    closing,
  };
  enum class State { reader, follower, writer, one_phase_writer, carrier, prepared };
  struct Branch {
    Stage stage;
    State state = State::writer;
    Ending ending = Ending::unknown;
  };

  void note(Command command, Reply reply);
  void note_work(std::size_t index, Reply reply);
  void fail(Command command, Outcome outcome);
  std::vector<Command> next_phase();
  std::vector<Command> choose_protocol();
  std::vector<Command> commit_alone(std::size_t branch);
  [[nodiscard]] bool databases_rolled_back() const;
  [[nodiscard]] std::vector<Command> commit_stage(Stage stage) const;
  std::vector<Command> follow_caller();
  std::vector<Command> leave_in_doubt();
  std::vector<Command> undo();
  std::vector<Command> conclude();
  std::vector<Command> enter(Phase phase, std::vector<Command> commands);
  [[nodiscard]] std::vector<Command> for_each(State state, Verb verb) const;

  std::vector<Branch> branches_;
  Role role_;
  Phase phase_ = Phase::ending_work;
  std::size_t awaited_ = 0;
  Outcome outcome_ = Outcome::committed;
  std::optional<Command> culprit_;
  std::optional<std::size_t> carrier_;
  bool needs_recovery_ = false;  // A branch may still be prepared.
  bool has_recorded_rollback_ = false;
};

}  // namespace troth::protocol
