#pragma once

#include "base/tasks/alarms.hpp"
#include "coordinator/batches/batcher.hpp"

namespace troth::detail {

/// What a scope uses of its manager. A shared pointer to it keeps all of that alive.
struct ScopeContext {
  const ManagerOptions& options;
  const Log& log;
  Gate& gate;
  Alarms& alarms;
  const CommitContext& commits;  ///< For the transactions that it begins.
  Batcher& batcher;
};

}  // namespace troth::detail
