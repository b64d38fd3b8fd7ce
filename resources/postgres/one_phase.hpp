#pragma once

#include "resources/postgres/server.hpp"
#include "resources/postgres/traces.hpp"

namespace troth::postgres {

/// The end of a branch that is not prepared: COMMIT or ROLLBACK.
class OnePhase {
 public:
  OnePhase(Server& server, const Tenure& tenure, Exchange& exchange, const Footprint& footprint,
           const Traces& traces)
      : server_(server), tenure_(tenure), exchange_(exchange), footprint_(footprint), traces_(traces) {}

  /// `last` is Troth's own. It travels with the COMMIT, and its failure prevents that.
  Task<StepResult> commit(std::optional<Statement> last);
  /// For a commit that is unknown. It needs no connection.
  Task<StepResult> look_up(StepResult unknown);
  Task<> roll_back();

 private:
  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] bool wrote_abroad() const { return footprint_.foreign() == Footprint::Foreign::written; }

  Server& server_;
  const Tenure& tenure_;
  Exchange& exchange_;
  const Footprint& footprint_;
  const Traces& traces_;
  Identity doubted_;  // The server of a commit that is unknown.
};

}  // namespace troth::postgres
