#pragma once

#include "resources/sql/server.hpp"
#include "resources/sql/step_result.hpp"

namespace troth::sql {

/// The life of a branch and its session, on any SQL server. An adapter supplies the requests.
///
/// A branch takes a connection at its first statement. Once the server has any of its work, that connection
/// is never replaced. It goes back to the pool when the branch has ended with proof, and is otherwise given
/// up.
class Branch : public troth::Branch {
 public:
  Branch(Resource& resource, BranchContext context, Server& server)
      : troth::Branch(resource, std::move(context)), server_(server) {}
  ~Branch() override;

  [[nodiscard]] std::exception_ptr failure() override { return failure_; }

  Task<Work> end_work() final;
  Task<std::string> prepare() final;
  Task<> commit_one_phase() final { return commit_by(send_commit()); }
  Task<> rollback() override;
  Task<Ending> commit_prepared() final { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() final { return finish(Ending::rolled_back); }

 protected:
  // What an adapter supplies. Each comes with a connection at hand.

  /// Whether a statement has been sent, or waits to be.
  [[nodiscard]] virtual bool has_work() const { return has_begun_; }
  /// A branch is a writer unless the server shows that it only read.
  virtual Task<Work> assess_work() = 0;
  virtual Task<StepResult> send_prepare() = 0;
  [[nodiscard]] virtual std::string receipt() const { return ""; }
  virtual Task<StepResult> send_commit() = 0;
  /// Asks another session about a commit that is unknown. The connection is gone by then.
  virtual Task<StepResult> look_up_commit(StepResult unknown) { co_return unknown; }
  virtual Task<StepResult> send_finish(Ending ending, Limits limits) = 0;
  /// How the branch has ended, which the server no longer has prepared. The connection is gone by then.
  virtual Task<Ending> look_up_ending(Ending /*intent*/) { co_return Ending::unknown; }
  /// If it fails, the connection is broken or still in its transaction, and the session is ended.
  virtual Task<> send_rollback() = 0;

  // What it builds on.

  /// How much a failure dooms.
  enum class Doom { until_a_savepoint, for_good };
  /// Records why the branch cannot commit. A scope with no transaction has no such state.
  void note_failure(const std::exception_ptr& error, Doom doom);
  [[noreturn]] void fail(const std::exception_ptr& error, Doom doom);
  [[nodiscard]] bool has_failed_for_good() const { return failure_ && doom_ == Doom::for_good; }
  /// The server has returned to a savepoint.
  void forgive();

  /// Does nothing if it has one. With no transaction, one that has broken is replaced.
  Task<> take_connection();
  [[nodiscard]] bool has_connection() const { return lease_ != nullptr; }
  [[nodiscard]] Pool::Lease& lease() const { return *lease_; }
  /// Returns the connection to the pool, or else gives the session that is to be ended.
  Task<Orphans::Handle> release();

  /// Whether the session has been told to begin.
  [[nodiscard]] bool has_begun() const { return has_begun_; }
  void note_begun() { has_begun_ = true; }
  /// Whether something on the connection may outlast the transaction.
  [[nodiscard]] bool changed_session() const { return changed_session_; }
  void note_changed_session() { changed_session_ = true; }
  /// The same for code on the server, whose text Troth has not seen. The adapter cleans up after that.
  void note_hidden_code() { may_hold_state_ = true; }
  /// For a statement with no transaction that succeeds although its connection may be lost. If the session
  /// held state, the next statement gets that error.
  void tell_of_any_loss_later();

  [[nodiscard]] Limits statement_limits() const { return {no_deadline, &context().aborted}; }
  [[nodiscard]] Limits reply_limits() const { return server_.reply_limits(&context().aborted); }

  /// For a statement that commits by itself, and may or may not have.
  [[nodiscard]] std::exception_ptr statement_in_doubt(const std::exception_ptr& why) const;

  /// Commits in one phase by that step, which is `send_commit` or one like it.
  Task<> commit_by(Task<StepResult> step);
  Task<Ending> finish(Ending ending);

 private:
  [[nodiscard]] bool holds_state() const { return changed_session_ || may_hold_state_; }

  Server& server_;
  std::unique_ptr<Pool::Lease> lease_;
  bool has_begun_ = false;
  bool changed_session_ = false;
  bool may_hold_state_ = false;
  bool only_read_ = false;
  std::exception_ptr untold_loss_;
  std::exception_ptr failure_;
  Doom doom_ = Doom::until_a_savepoint;
  Orphans::Handle orphan_;  // Its session, once the connection has been given up.
};

}  // namespace troth::sql
