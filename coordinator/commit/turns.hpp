#pragma once

#include "coordinator/commit/postponements.hpp"

#include <troth/resource.hpp>
#include <troth/semaphore.hpp>

namespace troth::detail {

class Transaction;

/// A branch, and the right to call it. All but `resource` needs the turn.
struct Enlisted {
  Enlisted(Resource& owner, std::unique_ptr<Branch> made) : resource(owner), branch(std::move(made)) {}

  Resource& resource;
  Semaphore turn{1};
  std::unique_ptr<Branch> branch;  ///< Null once the transaction is over.
  std::size_t savepoints = 0;
  bool undone = false;
  bool failed_to_roll_back = false;
};

[[nodiscard]] IllegalState session_has_ended();

/// Gives a call its turn on a branch, once the branch has heard of what came before that call: the
/// transaction's savepoints, and the calls that were postponed for a batch. Thread-safe.
class Turns {
 public:
  /// `room` is for postponed calls, in bytes.
  Turns(Transaction& transaction, std::size_t room) : transaction_(transaction), postponements_(room) {}

  /// Throws if the transaction has been aborted, or is over.
  Task<Semaphore::Permit> take(Enlisted& enlisted);
  /// The same, if that needs no wait and no step. Otherwise null.
  [[nodiscard]] Semaphore::Permit try_to_take(Enlisted& enlisted);

  /// Returns false if the call must be made now. `check_place` throws if the caller is outside the nested
  /// scope that is open.
  [[nodiscard]] bool postpone(Enlisted& enlisted, std::shared_ptr<const PostponedCall> call,
                              const std::function<void()>& check_place);
  [[nodiscard]] const Postponements& postponements() const { return postponements_; }
  /// From the start of a transaction that may batch, until the last of those calls is made.
  [[nodiscard]] bool has_postponed() const { return has_postponed_; }
  /// Their caller has been told that all is well, so an error aborts the transaction.
  Task<> make_postponed_calls();

  /// Returns its depth. If a branch refuses, nothing has changed.
  Task<std::size_t> set_savepoint();
  /// If a branch fails in one of these, the transaction is aborted.
  Task<> rollback_to_savepoint(std::size_t depth);
  Task<> release_savepoint(std::size_t depth);

 private:
  /// A step that takes savepoints away, and how many are left after it.
  struct Unwinding {
    Task<> (Branch::*step)(std::size_t depth);
    void (Postponements::*on_postponed)(std::size_t depth);
    std::size_t depth;
    std::size_t left;
  };

  Task<> catch_up(Enlisted& enlisted);
  Task<> unwind(Unwinding how);
  Task<> unwind(Enlisted& enlisted, Unwinding how);

  Transaction& transaction_;
  std::atomic<std::size_t> savepoints_ = 0;
  Postponements postponements_;
  std::atomic<bool> has_postponed_ = postponements_.is_open();
  Semaphore making_postponed_calls_{1};
};

}  // namespace troth::detail
