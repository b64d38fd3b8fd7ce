#pragma once

#include <troth/resource.hpp>
#include <troth/semaphore.hpp>
#include <troth/task.hpp>

#include <memory>
#include <type_traits>
#include <utility>

namespace troth {

namespace detail {
class Frame;
struct Enlisted;
}  // namespace detail

/// A session's only way to its branch. Copyable, and safe to keep past the end of its scope: every use
/// then throws IllegalState, as it does from another thread or while the transaction is suspended.
class Enlistment {
 public:
  /// Gives the task that `step(branch)` returns, to run with the branch to itself.
  /// `BranchType` is the class that Resource::begin made.
  template <class BranchType, class Step>
  auto start(Step step) const {
    return guarded<BranchType>(for_caller(), std::move(step));
  }

  /// Calls the plain function `step(branch)` on this thread, with the branch to itself.
  template <class BranchType, class Step>
  decltype(auto) call(Step&& step) const {
    const Enlistment self = for_caller();
    const Semaphore::Permit turn = block_on(self.take_turn());
    try {
      return std::forward<Step>(step)(static_cast<BranchType&>(branch()));
    } catch (...) {
      step_failed();
      throw;
    }
  }

  /// Whether the transaction may still commit in a batch. Any use of `start` or `call` ends that.
  [[nodiscard]] bool may_postpone() const;
  /// Keeps a call for the batch, or else makes it now. One that would be refused belongs in `start`, so that
  /// its caller gets the error.
  Task<> postpone(std::shared_ptr<const PostponedCall> call) const {
    return keep_or_apply(for_caller(), std::move(call));
  }

  [[nodiscard]] TransactionId transaction() const;
  [[nodiscard]] Resource& resource() const;
  /// The branch of another resource in the same transaction. The first use enlists it.
  [[nodiscard]] Enlistment beside(Resource& other) const;

  /// For a branch that will be used without taking turns. Throws IllegalState if the transaction has had a
  /// worker, and makes Scope::hand_off throw from now on.
  void keep_on_this_thread() const;
  /// Keeps something alive until the Scope is destroyed, which may be after its transaction has ended.
  void keep_with_scope(std::shared_ptr<const void> thing) const;

 private:
  friend class detail::Frame;
  Enlistment(std::shared_ptr<detail::Frame> frame, detail::Enlisted& enlisted)
      : frame_(std::move(frame)), enlisted_(&enlisted) {}

  template <class BranchType, class Step>
  static std::invoke_result_t<Step&, BranchType&> guarded(Enlistment self, Step step) {
    const Semaphore::Permit turn = co_await self.take_turn();
    try {
      co_return co_await step(static_cast<BranchType&>(self.branch()));
    } catch (const InDoubt&) {
      throw;  // The reason of an abort would say that the step had no effect.
    } catch (...) {
      self.step_failed();
      throw;
    }
  }

  static Task<> keep_or_apply(Enlistment self, std::shared_ptr<const PostponedCall> call);

  /// The same branch, as the caller's innermost scope sees it.
  [[nodiscard]] Enlistment for_caller() const;
  Task<Semaphore::Permit> take_turn() const;
  void check_place() const;
  [[nodiscard]] Branch& branch() const;
  /// In a handler. Throws the reason if the transaction has been aborted.
  void step_failed() const;

  std::shared_ptr<detail::Frame> frame_;
  detail::Enlisted* enlisted_;
};

}  // namespace troth
