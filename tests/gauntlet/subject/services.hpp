#pragma once

// The far side of TCC and of the outbox. What it is asked goes into the history, which is its only store.

#include <troth/manager.hpp>

namespace gauntlet {

/// Adds the resource "tcc". Its action "steady" always works. The action "shaky" fails every third step.
void add_tcc(troth::Manager& manager);

/// Gives each outbox a sink that reports its deliveries.
void relay_to_history(troth::Manager& manager);

}  // namespace gauntlet
