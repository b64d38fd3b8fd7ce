#pragma once

#include "coordinator/commit/live_set.hpp"
#include "coordinator/recovery/recoverer.hpp"

namespace troth::control {

/// What an operator's request may see and change of a manager.
struct Context {
  Journal& journal;
  SharedJournal* shared_journal;  ///< The same, or null if it is local.
  detail::Recoverer& recoverer;
  const detail::LiveSet& live;
  const detail::ResourceSet& resources;
};

}  // namespace troth::control
