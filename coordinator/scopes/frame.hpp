#pragma once

#include "coordinator/runtime/alarms.hpp"
#include "coordinator/scopes/scoped_transaction.hpp"

#include <troth/fork.hpp>
#include <troth/scope.hpp>

#include <atomic>
#include <memory>
#include <optional>
#include <set>

namespace troth::detail {

/// The state of one scope. Propagation is written here once, as tasks, for every form of `run`.
///
/// A frame points to the one that was innermost when it opened. Each thread knows its innermost frame,
/// and a Binding gives it that of a coroutine or a worker for a while.
class Frame : public std::enable_shared_from_this<Frame> {
 public:
  enum class Role { began, joined, savepoint, none };
  /// Who may end the scope.
  enum class Ender { caller, run };

  Frame(Runtime& runtime, const Options& options, SourceLine where, Ender ender,
        std::shared_ptr<Frame> previous);
  ~Frame();

  // frame_open.cpp
  static Task<std::shared_ptr<Frame>> open(const std::shared_ptr<Runtime>& runtime, const Options& options,
                                           SourceLine where, Ender ender, std::shared_ptr<Frame> previous);
  static Scope open_on_this_thread(const std::shared_ptr<Runtime>& runtime, const Options& options,
                                   SourceLine where, Ender ender);
  /// Must run on the coroutine's executor, which then has set this thread's innermost frame.
  static Task<std::shared_ptr<Frame>> open_for_coroutine(const std::shared_ptr<Runtime>& runtime,
                                                         const Options& options, SourceLine where,
                                                         Ender ender);
  [[nodiscard]] std::shared_ptr<Frame> open_for_worker(SourceLine where);

  // frame_close.cpp
  Task<> commit();
  /// Never throws. `error` is null if the scope was only asked to roll back.
  Task<> rollback(std::exception_ptr error);
  Task<> body_returned(bool a_failure);
  Task<> body_threw(const Options& options, std::exception_ptr error);
  /// Ends the scope as well as it can, from any thread, and in any order.
  void abandon() noexcept;
  /// Ends a worker's scope that never ran.
  void withdraw() noexcept { end(); }
  /// Whether it began a transaction that rolled back for a reason that may not recur.
  [[nodiscard]] bool is_worth_retrying() const { return worth_retrying_; }

  // frame.cpp
  [[nodiscard]] static Scope* current_scope(const Runtime& runtime);
  /// How many of the open transactions cannot end until this thread returns to them.
  [[nodiscard]] static std::size_t transactions_of_caller(const Runtime& runtime);
  static void check_may_suspend();
  /// Aborts the transaction of the coroutine that is running on this thread.
  static void cancel_this_coroutine();
  void cancel();
  void set_scope(Scope* scope) { scope_ = scope; }

  /// In a forked child, the scope is still the parent's to use and to end.
  [[nodiscard]] bool is_inherited() const { return home_.is_inherited(); }
  void refuse_if_inherited() const { home_.refuse_if_inherited("scope", name_); }

  /// Throws IllegalState unless the caller may use this scope. Returns the caller's innermost frame.
  Frame& check_use();
  /// As check_use, and it must have a transaction.
  ScopedTransaction& check_transaction(const char* action);
  void check_caller_may_end();

  [[nodiscard]] Enlistment enlist(Resource& resource);
  Task<Semaphore::Permit> take_turn(Enlisted& enlisted);
  Task<Savepoint> create_savepoint();
  Task<> rollback_to(Savepoint savepoint);
  Task<> release(Savepoint savepoint);
  void set_rollback_only();

  [[nodiscard]] Role role() const { return role_; }
  [[nodiscard]] ScopedTransaction& transaction() const { return *transaction_; }
  [[nodiscard]] bool is_open() const { return state_ == State::open; }
  [[nodiscard]] bool is_rollback_only() const;
  /// Such as `the scope "checkout" at shop.cpp:42`.
  [[nodiscard]] std::string title() const;

  void keep(std::shared_ptr<const void> thing) { kept_.insert(std::move(thing)); }

 private:
  /// While `completing`, after-callbacks run. They see no transaction, not even a suspended one.
  enum class State { opening, open, completing, ended };
  class Closing;
  friend class Binding;

  [[nodiscard]] static std::shared_ptr<Frame>& innermost_of_thread();
  [[nodiscard]] static Frame* innermost(Frame* from, const Runtime* runtime);

  void find_parent();
  void join(const Options& options);
  void begin(const std::shared_ptr<Runtime>& runtime, const Options& options, bool autocommit);
  Task<> nest();
  void start_clock(Duration timeout);
  [[nodiscard]] std::exception_ptr timed_out() const;

  Task<> commit_transaction();
  [[nodiscard]] std::exception_ptr as_own_failure(const std::exception_ptr& error);
  Task<> commit_savepoint();
  Task<> undo(std::exception_ptr error);
  Task<> undo_transaction(std::exception_ptr error, bool before_completion_is_due);
  void weigh_retry(const std::exception_ptr& error, const Transaction::Failures& failures);
  void complete(Outcome outcome);
  void end_out_of_order();
  void end() noexcept;
  void check_savepoint(Savepoint savepoint);
  void call_hook(CallbackList::Hook hook, ScopedTransaction& transaction, std::shared_ptr<Frame> within);
  void log_callback_errors();

  HomeProcess home_;
  Runtime* runtime_;
  std::shared_ptr<Runtime> keep_runtime_;  // Until the scope has ended.
  std::string name_;
  SourceLine where_;
  Ender ender_;
  std::shared_ptr<Frame> previous_;  // Of any manager.
  Frame* parent_ = nullptr;          // Of this manager. Kept alive by `previous_`.
  std::size_t depth_ = 1;
  Scope* scope_ = nullptr;

  Role role_ = Role::none;
  std::shared_ptr<ScopedTransaction> transaction_;
  bool owns_transaction_ = false;
  bool suspends_parent_ = false;
  bool on_worker_ = false;
  bool is_coroutine_ = false;
  const Frame* nested_scope_ = nullptr;  // The nearest at or above this one, in the same transaction.
  Savepoint savepoint_{};
  Duration timeout_{};
  std::optional<Alarms::Id> alarm_;

  std::atomic<State> state_ = State::opening;
  std::atomic<int> open_children_ = 0;
  std::atomic<bool> rollback_only_ = false;
  bool worth_retrying_ = false;
  CallbackList::Errors callback_errors_;
  std::set<std::shared_ptr<const void>> kept_;
};

}  // namespace troth::detail
