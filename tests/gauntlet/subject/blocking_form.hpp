#pragma once

#include "tests/gauntlet/subject/plan.hpp"

#include <troth/manager.hpp>

namespace gauntlet {

void play(troth::Manager& manager, troth::Scope& scope, const std::vector<Step>& steps);

/// Runs a `transact` step on this thread, and reports its outcome.
void transact(troth::Manager& manager, const Step& plan);

/// Registers the callback of an `after_commit` step.
void transact_after_commit(troth::Manager& manager, troth::Scope& scope, const Step& step);

}  // namespace gauntlet
