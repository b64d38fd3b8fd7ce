#pragma once

// What an operator can do by hand. Each step is recorded before it has any effect. A refusal is an
// IllegalState.

#include "coordinator/runtime/runtime.hpp"

namespace troth::detail {

struct Warrant {
  std::string who;
  std::string why;
  bool rehearsal = false;  ///< Only find out whether it would be refused.
};

/// Records a decision for an unfinished transaction. Recovery carries it out.
Task<> resolve(Runtime& runtime, const std::string& id, Ending intent, bool force, const Warrant& warrant);

/// Hides a heuristic outcome, or a decision that waits for a server that is gone.
Task<> forget(Runtime& runtime, const std::string& id, const Warrant& warrant);

/// Takes over the runs that a copied journal inherited. Returns how many there were.
Task<std::size_t> confirm_move(Runtime& runtime, const Warrant& warrant);

Task<> write_history(Journal& journal, std::string action, std::string subject, const Warrant& warrant);

}  // namespace troth::detail
