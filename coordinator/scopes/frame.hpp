#pragma once

#include "base/tasks/binding.hpp"
#include "coordinator/scopes/context.hpp"
#include "coordinator/scopes/roles.hpp"
#include "coordinator/scopes/scoped_transaction.hpp"

#include <troth/fork.hpp>

#include <set>

namespace troth::detail {

/// Who may end a scope.
enum class Ender { caller, run };
/// What a scope belongs to.
enum class Host { thread, worker, coroutine };

struct Origin {
  std::string name;
  SourceLine where;
  Ender ender;
  Host host;
};

/// The state of one scope, and its place among the others. It points to the frame that was innermost when it
/// opened. propagation.hpp opens it, callers.hpp says who may use it, and ending.hpp ends it in its Role.
class Frame : public std::enable_shared_from_this<Frame> {
 public:
  /// While `completing`, after-callbacks run. They see no transaction, not even a suspended one.
  enum class State { opening, open, completing, ended };

  Frame(std::shared_ptr<const ScopeContext> context, Origin origin, std::shared_ptr<Frame> previous);
  ~Frame();

  /// The first that has not ended and is that manager's, from there outwards.
  [[nodiscard]] static Frame* innermost(Frame* from, const ScopeContext& context);

  // The steps of opening, in order. `end` undoes as many as were made.
  void find_parent();
  void join_parent();
  void own(const Options& options, bool autocommit);
  Task<> nest();
  void start_clock(Duration timeout);
  void move_to(State state) { state_ = state; }
  void end() noexcept;

  [[nodiscard]] const ScopeContext& context() const { return context_; }
  /// Null once it has ended.
  [[nodiscard]] const std::shared_ptr<const ScopeContext>& shared_context() const { return shared_context_; }
  [[nodiscard]] const Origin& origin() const { return origin_; }
  /// Such as `the scope "checkout" at shop.cpp:42`.
  [[nodiscard]] std::string title() const;
  /// Of any manager.
  [[nodiscard]] const std::shared_ptr<Frame>& previous() const { return previous_; }
  /// Of this manager.
  [[nodiscard]] Frame* parent() const { return parent_; }
  [[nodiscard]] bool is_open() const { return state_ == State::open; }
  [[nodiscard]] bool has_ended() const { return state_ == State::ended; }
  /// Whether an inner scope or a worker has yet to end.
  [[nodiscard]] bool has_children() const { return open_children_ > 0; }

  /// Null if it has another role.
  template <class Part>
  [[nodiscard]] Part* as() {
    return std::get_if<Part>(&role_);
  }
  /// A scope that has no transaction keeps its branches in one that commits each call.
  [[nodiscard]] ScopedTransaction& transaction() const { return *transaction_; }
  [[nodiscard]] bool has_transaction() const { return !transaction_->autocommit(); }
  /// The nearest at or above this one, in the same transaction.
  [[nodiscard]] Frame* nested_scope() const { return nested_scope_; }
  /// Whether another thread or coroutine has a nested scope open, whose rollback would undo this one's work.
  [[nodiscard]] bool is_outside_the_nested_scope() const {
    return transaction_->nested_scope() != nested_scope_;
  }

  /// In a forked child, the scope is still the parent's to use and to end.
  [[nodiscard]] bool is_inherited() const { return home_.is_inherited(); }
  void refuse_if_inherited() const { home_.refuse_if_inherited("scope", origin_.name); }

  void ask_for_rollback() { asked_for_rollback_ = true; }
  [[nodiscard]] bool asked_for_rollback() const { return asked_for_rollback_; }
  /// It has ended by committing, as far as its role goes.
  void note_committed() { has_committed_ = true; }
  [[nodiscard]] bool has_committed() const { return has_committed_; }
  void cancel();
  void abort_if_late();
  void abort_if_out_of_order();

  void call_hook(CallbackList::Hook hook, ScopedTransaction& transaction, std::shared_ptr<Frame> within);
  /// Removes all of the transaction's callbacks but the first `keep`, and tells those the outcome.
  void tell_callbacks(std::size_t keep, Outcome outcome);
  /// What callbacks have thrown. Those that are left at the end are logged.
  [[nodiscard]] CallbackList::Errors& callback_errors() { return callback_errors_; }
  void log_callback_errors();

  [[nodiscard]] Enlistment enlist(Resource& resource) {
    return {shared_from_this(), transaction_->enlist(resource)};
  }
  void keep(std::shared_ptr<const void> thing) { kept_.insert(std::move(thing)); }

  Scope* scope = nullptr;  ///< The application's handle, while there is one.

 private:
  struct Timeout {
    Duration length;
    Alarms::Id alarm;
  };
  [[nodiscard]] std::exception_ptr timed_out(Duration timeout) const;

  HomeProcess home_;
  const ScopeContext& context_;
  std::shared_ptr<const ScopeContext> shared_context_;
  Origin origin_;

  std::shared_ptr<Frame> previous_;
  Frame* parent_ = nullptr;  // Kept alive by `previous_`.
  std::size_t depth_ = 1;
  std::atomic<int> open_children_ = 0;

  std::atomic<State> state_ = State::opening;
  Role role_;
  std::shared_ptr<ScopedTransaction> transaction_;
  Frame* nested_scope_ = nullptr;
  std::optional<Timeout> timeout_;
  std::atomic<bool> asked_for_rollback_ = false;
  bool has_committed_ = false;
  CallbackList::Errors callback_errors_;
  std::set<std::shared_ptr<const void>> kept_;
};

}  // namespace troth::detail
