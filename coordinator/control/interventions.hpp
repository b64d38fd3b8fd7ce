#pragma once

// What an operator can do by hand. Each step is recorded before it has any effect. A refusal is an
// IllegalState.

#include "coordinator/control/context.hpp"

namespace troth::control {

struct Warrant {
  std::string who;
  std::string why;
  bool rehearsal = false;  ///< Only find out whether it would be refused.
};

/// Records a decision for an unfinished transaction. Recovery carries it out.
Task<> resolve(const Context& context, const std::string& id, Ending intent, bool force,
               const Warrant& warrant);

/// The confirms and cancels of a transaction that have failed: a name for each, and its error.
using FailedSteps = std::map<std::string, std::string>;

/// Gives up the failed steps that were `shown`, and returns those. If it is empty, it hides a heuristic
/// outcome, or a decision that waits for a server that is gone. With nothing, it goes by all that have
/// failed.
Task<FailedSteps> forget(const Context& context, const std::string& id,
                         const std::optional<FailedSteps>& shown, const Warrant& warrant);

/// The resources whose folders are copies that nobody has confirmed.
[[nodiscard]] std::vector<std::string> copied_resources(const Context& context);

/// Takes over the runs that a copied journal inherited, and confirms the copies of those resources.
Task<> confirm_move(const Context& context, const std::vector<std::string>& copies, const Warrant& warrant);

Task<> write_history(Journal& journal, std::string action, std::string subject, const Warrant& warrant);

}  // namespace troth::control
