#pragma once

#include "coordinator/commit/run_keeper.hpp"

namespace troth::detail {

/// What transactions and a shutdown tell each other.
struct Gate {
  enum class State { open, draining, closed };
  std::atomic<State> state = State::open;
  /// Those that have begun, until their last callback has returned.
  std::atomic<std::size_t> open_transactions = 0;
  std::atomic<std::size_t> aborting_transactions = 0;
};

/// What a transaction uses of its manager. A shared pointer to it keeps all of that alive.
struct CommitContext {
  const ManagerOptions& options;
  const Log& log;
  const ResourceSet& resources;
  Gate& gate;
  LiveSet& live;
  Journal& journal;
  RunKeeper& keeper;
  Recoverer& recoverer;
  Errands& background;
};

}  // namespace troth::detail
