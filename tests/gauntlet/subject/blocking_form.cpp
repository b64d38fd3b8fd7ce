#include "tests/gauntlet/subject/blocking_form.hpp"

#include "tests/gauntlet/subject/actions.hpp"
#include "tests/gauntlet/subject/call.hpp"

namespace gauntlet {
namespace {

void nest(troth::Manager& manager, const Step& step) {
  try {
    manager.run({.propagation = troth::Propagation::nested},
                [&](troth::Scope& scope) { play(manager, scope, step.steps); });
  } catch (const PlannedFailure&) {
    // The scope is undone, and the transaction goes on.
  }
}

}  // namespace

void play(troth::Manager& manager, troth::Scope& scope, const std::vector<Step>& steps) {
  for (const Step& step : steps) {
    switch (step.verb) {
      case Verb::nest: nest(manager, step); break;
      case Verb::transact: transact(manager, step); break;
      case Verb::after_commit: transact_after_commit(manager, scope, step); break;
      default: troth::block_on(act(manager, scope, step));
    }
  }
}

void transact(troth::Manager& manager, const Step& plan) {
  Call call{plan.options};
  std::exception_ptr error;
  try {
    manager.run(plan.options, [&](troth::Scope& scope) {
      call.body_began(scope);
      play(manager, scope, plan.steps);
      call.body_returned();
    });
  } catch (...) {
    error = std::current_exception();
  }
  call.ended(error);
}

void transact_after_commit(troth::Manager& manager, troth::Scope& scope, const Step& step) {
  // In a service, the callback outlives the request.
  scope.after_commit([&manager, plans = step.steps] {
    for (const Step& plan : plans) transact(manager, plan);
  });
}

}  // namespace gauntlet
