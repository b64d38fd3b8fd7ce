#include "tests/gauntlet/subject/coroutine_form.hpp"

#include "tests/gauntlet/subject/actions.hpp"
#include "tests/gauntlet/subject/blocking_form.hpp"
#include "tests/gauntlet/subject/call.hpp"

namespace gauntlet {
namespace {

using boost::asio::awaitable;

awaitable<void> async_nest(troth::Manager& manager, const Step& step) {
  const troth::Options options{.propagation = troth::Propagation::nested};
  const auto body = [&](troth::Scope& scope) { return async_play(manager, scope, step.steps); };
  try {
    co_await troth::async_run(manager, options, body);
  } catch (const PlannedFailure&) {
    // The scope is undone, and the transaction goes on.
  }
}

}  // namespace

awaitable<void> async_play(troth::Manager& manager, troth::Scope& scope, const std::vector<Step>& steps) {
  for (const Step& step : steps) {
    switch (step.verb) {
      case Verb::nest: co_await async_nest(manager, step); break;
      case Verb::transact: co_await async_transact(manager, step); break;
      case Verb::after_commit: transact_after_commit(manager, scope, step); break;
      default: co_await act(manager, scope, step);
    }
  }
}

awaitable<void> async_transact(troth::Manager& manager, Step plan) {
  Call call{plan.options};
  const auto body = [&](troth::Scope& scope) -> awaitable<void> {
    call.body_began(scope);
    co_await async_play(manager, scope, plan.steps);
    call.body_returned();
  };
  std::exception_ptr error;
  try {
    co_await troth::async_run(manager, plan.options, body);
  } catch (...) {
    error = std::current_exception();
  }
  call.ended(error);
}

}  // namespace gauntlet
