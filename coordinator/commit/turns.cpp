#include "coordinator/commit/turns.hpp"

#include "coordinator/commit/causes.hpp"
#include "coordinator/commit/transaction.hpp"

namespace troth::detail {
namespace {

Task<> set_savepoints(Enlisted& enlisted, std::size_t depth) {
  while (enlisted.savepoints < depth) {
    co_await enlisted.branch->set_savepoint(enlisted.savepoints + 1);
    ++enlisted.savepoints;
  }
}

}  // namespace

IllegalState session_has_ended() {
  return IllegalState{"a session was used after its scope ended\nhint: get a new one with Scope::on"};
}

Task<Semaphore::Permit> Turns::take(Enlisted& enlisted) {
  if (has_postponed_) co_await make_postponed_calls();
  Semaphore::Permit turn = co_await enlisted.turn.acquire();
  if (!enlisted.branch) throw session_has_ended();
  transaction_.throw_if_aborted();
  // A branch that is first used inside nested scopes gets their savepoints now.
  while (enlisted.savepoints < savepoints_) co_await set_savepoints(enlisted, savepoints_);
  co_return turn;
}

Semaphore::Permit Turns::try_to_take(Enlisted& enlisted) {
  Semaphore::Permit turn = has_postponed_ ? nullptr : enlisted.turn.try_acquire();
  if (turn && (!enlisted.branch || enlisted.savepoints < savepoints_ || transaction_.aborted().is_set()))
    turn.reset();
  return turn;
}

bool Turns::postpone(Enlisted& enlisted, std::shared_ptr<const PostponedCall> call,
                     const std::function<void()>& check_place) {
  transaction_.throw_if_aborted();
  return postponements_.add(enlisted, std::move(call), [&] {
    // In this order, because a nested scope takes its place before its savepoint.
    const std::size_t depth = savepoints_;
    check_place();
    return depth;
  });
}

Task<> Turns::make_postponed_calls() {
  const Semaphore::Permit alone = co_await making_postponed_calls_.acquire();
  const std::vector<Postponements::Call> calls = postponements_.close();
  std::size_t made = 0;
  const auto unless_all_were_made = [&](Turns* self) {
    if (made < calls.size()) transaction_.abort(transaction_.cancelled("a call was abandoned"));
    self->has_postponed_ = false;
  };
  const std::unique_ptr<Turns, decltype(unless_all_were_made)> guard{this, unless_all_were_made};
  for (; made < calls.size() && !transaction_.abort_reason(); ++made) {
    Enlisted& enlisted = *calls[made].enlisted;
    const Semaphore::Permit turn = co_await enlisted.turn.acquire();
    if (!enlisted.branch || transaction_.abort_reason()) break;
    try {
      if (enlisted.savepoints < calls[made].depth) co_await set_savepoints(enlisted, calls[made].depth);
      co_await calls[made].call->apply(*enlisted.branch);
    } catch (...) {
      const std::exception_ptr error = std::current_exception();
      transaction_.note_error(error);
      transaction_.abort(transaction_.failed_call(cause_at(enlisted.resource, error)));
    }
  }
}

Task<std::size_t> Turns::set_savepoint() {
  const std::size_t depth = ++savepoints_;
  if (postponements_.is_open() && transaction_.can_all_batch()) co_return depth;
  std::vector<Task<>> steps;
  for (Enlisted* enlisted : transaction_.branches()) steps.push_back(catch_up(*enlisted));
  std::exception_ptr refusal;
  try {
    co_await all(std::move(steps));
    co_return depth;
  } catch (...) {
    refusal = std::current_exception();
  }
  co_await release_savepoint(depth);
  std::rethrow_exception(refusal);
}

Task<> Turns::catch_up(Enlisted& enlisted) { (co_await take(enlisted)).reset(); }

Task<> Turns::rollback_to_savepoint(std::size_t depth) {
  return unwind({&Branch::rollback_to_savepoint, &Postponements::return_to, depth, depth});
}

Task<> Turns::release_savepoint(std::size_t depth) {
  return unwind({&Branch::release_savepoint, &Postponements::release, depth, depth - 1});
}

Task<> Turns::unwind(Unwinding how) {
  // While another thread makes the postponed calls, they are neither in the list nor on a branch.
  Semaphore::Permit alone;
  if (has_postponed_) alone = co_await making_postponed_calls_.acquire();
  std::invoke(how.on_postponed, postponements_, how.depth);
  savepoints_ = how.left;
  alone.reset();
  std::vector<Task<>> steps;
  for (Enlisted* enlisted : transaction_.branches()) steps.push_back(unwind(*enlisted, how));
  co_await all(std::move(steps));
}

Task<> Turns::unwind(Enlisted& enlisted, Unwinding how) {
  const Semaphore::Permit turn = co_await enlisted.turn.acquire();
  if (enlisted.savepoints < how.depth || !enlisted.branch || transaction_.abort_reason()) co_return;
  try {
    enlisted.savepoints = how.left;
    co_await std::invoke(how.step, enlisted.branch, how.depth);
  } catch (...) {
    const std::exception_ptr error = std::current_exception();
    transaction_.abort(transaction_.rolled_back(
        "resource " + quote(enlisted.resource.name()) + " lost a savepoint: " + describe(error),
        cause_at(enlisted.resource, error)));
  }
}

}  // namespace troth::detail
